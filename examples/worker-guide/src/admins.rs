//! The admins' rule, and what only they may do.

use axum::{
    Extension, Router,
    extract::Path,
    http::request::Parts,
    routing::{get, put},
};
use tower_web3auth::{Address, AuthError, AuthorizeLayer, IdentityClaims, WalletKind};
use worker::{D1Type::Text, Env};

use crate::{db, users::User};

#[derive(Clone)]
struct Admin;

pub fn rule() -> AuthorizeLayer {
    AuthorizeLayer::new(async |claims: IdentityClaims, request: &Parts| {
        // A login without an app key may rest on a signature from a phishing site.
        let mut wallets = claims.wallets().iter();
        let has_app_key = wallets.any(|wallet| wallet.kind() == WalletKind::AppKey);
        match request.extensions.get::<User>() {
            Some(user) if user.is_admin && has_app_key => Ok(Admin),
            _ => Err(AuthError::forbidden()),
        }
    })
}

pub fn routes() -> Router {
    Router::new()
        .route("/admin", get(async |_: Extension<Admin>| "Hello, admin"))
        .route("/admin/bans/{address}", put(ban))
}

const BAN: &str = "
    INSERT INTO accounts (address, is_banned) VALUES (?1, TRUE)
    ON CONFLICT (address) DO UPDATE SET is_banned = TRUE";

async fn ban(
    _: Extension<Admin>,
    Extension(env): Extension<Env>,
    Path(address): Path<Address>,
) -> Result<(), AuthError> {
    db::write(&env, BAN, &[Text(&address.to_string())]).await
}

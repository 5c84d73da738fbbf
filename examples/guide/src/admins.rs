use axum::{Extension, Router, http::request::Parts, routing::get};
use sqlx::PgPool;
use tower_web3auth::{Address, AuthError, AuthorizeLayer, IdentityClaims, WalletKind};

use crate::{db, users::User};

#[derive(Clone)]
pub struct Admin;

pub fn rule() -> AuthorizeLayer {
    AuthorizeLayer::new(async |claims: IdentityClaims, request: &Parts| {
        let mut wallets = claims.wallets().iter();
        let has_app_key = wallets.any(|wallet| wallet.kind() == WalletKind::AppKey);
        match request.extensions.get::<User>() {
            Some(user) if user.is_admin && has_app_key => Ok(Admin),
            _ => Err(AuthError::forbidden()),
        }
    })
}

pub fn routes() -> Router<PgPool> {
    Router::new().route("/admin", get(async |_: Extension<Admin>| "Hello, admin"))
}

const IS_ADMIN: &str = "SELECT FROM accounts WHERE address = $1 AND is_admin";
const APPOINT: &str = "
    INSERT INTO accounts (address, is_admin) VALUES ($1, TRUE)
    ON CONFLICT (address) DO UPDATE SET is_admin = TRUE";

pub async fn appoint(db: &PgPool, account: Address) -> Result<(), AuthError> {
    // These run once, so the server need not keep them prepared.
    let query = |sql| sqlx::query(sql).bind(account.to_string()).persistent(false);
    let found = db::run(db, async |db| query(IS_ADMIN).fetch_optional(db).await).await?;
    if found.is_none() {
        db::run(db, async |db| query(APPOINT).execute(db).await).await?;
    }
    Ok(())
}

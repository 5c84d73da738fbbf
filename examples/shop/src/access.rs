//! Who may do what: accounts, bans, the admin role, and logging out everywhere.

use axum::{
    Extension, Json, Router,
    extract::{Path, State},
    http::request::Parts,
    routing::{get, post, put},
};
use tower_web3auth::{Address, AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};

use crate::{
    Shop,
    db::{self, Db, User},
};

pub fn guard(routes: Router<Shop>, auth: Web3AuthLayer, db: Db) -> Router<Shop> {
    let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        let account = claims.account().ok_or_else(AuthError::forbidden)?;
        let user = db.find_or_create(account, claims.wallets()).await;
        match user.map_err(AuthError::unavailable)? {
            user if user.is_banned => Err(AuthError::forbidden()),
            user if claims.issued_at() < user.logged_out_at => Err(AuthError::revoked()),
            user => Ok(user),
        }
    });
    let admins = AuthorizeLayer::new(async |_: IdentityClaims, request: &Parts| {
        let admin = request.extensions.get().filter(|u: &&User| u.is_admin);
        admin.map(drop).ok_or_else(AuthError::forbidden)
    });
    routes
        .route("/me", get(async |Extension::<User>(user)| Json(user)))
        .route("/logout-everywhere", post(log_out))
        .route("/admin/bans/{address}", put(ban).route_layer(admins))
        .route_layer(members)
        .route_layer(auth.end_streams_at_expiry())
}

async fn log_out(
    State(shop): State<Shop>,
    user: Extension<User>,
    claims: IdentityClaims,
) -> db::Result<()> {
    shop.db.log_out(user.account, claims.issued_at()).await?;
    // A rule sees only the request that opens a stream.
    shop.feed.hang_up_on(user.account);
    Ok(())
}

async fn ban(State(shop): State<Shop>, Path(address): Path<Address>) -> db::Result<()> {
    shop.db.ban(address).await?;
    shop.feed.hang_up_on(address);
    Ok(())
}

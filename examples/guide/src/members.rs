use axum::{Extension, Router, http::request::Parts, routing::get};
use sqlx::PgPool;
use tower_web3auth::{AuthorizeLayer, EvmAddress, IdentityClaims, Owned};

use crate::users::{self, User};

pub fn rule(db: PgPool) -> AuthorizeLayer {
    AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        users::load(&db, &claims).await
    })
}

pub fn routes() -> Router<PgPool> {
    Router::new()
        .route("/me", get(me))
        .route("/wallets/{address}/orders", get(orders))
}

async fn me(Extension(user): Extension<User>) -> String {
    let role = if user.is_admin { "admin" } else { "member" };
    format!("{role} {}", user.account)
}

async fn orders(wallet: Owned<EvmAddress>) -> String {
    format!("the orders of {}", wallet.address())
}

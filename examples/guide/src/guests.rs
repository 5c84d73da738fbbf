use axum::{Router, routing::get};
use sqlx::PgPool;
use tower_web3auth::IdentityClaims;

pub fn routes() -> Router<PgPool> {
    Router::new().route("/", get(greet))
}

async fn greet(claims: Option<IdentityClaims>) -> String {
    match claims.and_then(|claims| claims.account()) {
        Some(account) => format!("Hello, {account}"),
        None => "Hello, guest".to_owned(),
    }
}

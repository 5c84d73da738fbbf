use axum::{Extension, Router, http::request::Parts, routing::get};
use sqlx::PgPool;
use tower_web3auth::{Address, AuthError, AuthorizeLayer, IdentityClaims};

use crate::{
    db,
    users::{User, app_keys},
};

#[derive(Clone)]
pub struct Admin;

pub fn rule() -> AuthorizeLayer {
    AuthorizeLayer::new(async |claims: IdentityClaims, request: &Parts| {
        let has_app_key = app_keys(&claims).next().is_some();
        match request.extensions.get::<User>() {
            Some(user) if user.is_admin && has_app_key => Ok(Admin),
            _ => Err(AuthError::forbidden()),
        }
    })
}

pub fn routes() -> Router<PgPool> {
    Router::new().route("/admin", get(async |_: Extension<Admin>| "Hello, admin"))
}

pub async fn appoint(db: &PgPool, account: Address) -> Result<(), AuthError> {
    let sql = "INSERT INTO accounts (address, is_admin) VALUES ($1, TRUE)
               ON CONFLICT (address) DO UPDATE SET is_admin = TRUE";
    db::run(sqlx::query(sql).bind(account.to_string()).execute(db)).await?;
    Ok(())
}

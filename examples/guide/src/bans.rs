use axum::{
    Extension, Router,
    extract::{Path, State},
    routing::put,
};
use sqlx::PgPool;
use tower_web3auth::{Address, AuthError};

use crate::{admins::Admin, db};

const BAN: &str = "
    INSERT INTO accounts (address, is_banned) VALUES ($1, TRUE)
    ON CONFLICT (address) DO UPDATE SET is_banned = TRUE";

pub fn routes() -> Router<PgPool> {
    Router::new().route("/admin/bans/{address}", put(ban))
}

async fn ban(
    _: Extension<Admin>,
    State(db): State<PgPool>,
    Path(address): Path<Address>,
) -> Result<(), AuthError> {
    db::run(sqlx::query(BAN).bind(address.to_string()).execute(&db)).await?;
    Ok(())
}

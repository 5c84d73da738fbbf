use axum::{
    Extension, Router,
    extract::{Path, State},
    routing::put,
};
use sqlx::PgPool;
use tower_web3auth::{Address, AuthError};

use crate::{admins::Admin, db};

const SET_BAN: &str = "
    INSERT INTO accounts (address, is_banned) VALUES ($1, $2)
    ON CONFLICT (address) DO UPDATE SET is_banned = $2";

pub fn routes() -> Router<PgPool> {
    Router::new().route("/admin/bans/{address}", put(ban))
}

async fn ban(
    _: Extension<Admin>,
    State(db): State<PgPool>,
    Path(address): Path<String>,
) -> Result<(), AuthError> {
    let address: Address = address.parse()?;
    let query = sqlx::query(SET_BAN).bind(address.to_string()).bind(true);
    db::run(&db, async |db| query.execute(db).await).await?;
    Ok(())
}

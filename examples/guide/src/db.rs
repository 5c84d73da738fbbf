use std::{io, time::Duration};

use sqlx::{Connection, PgConnection, PgPool};
use tokio::time::timeout;
use tower_web3auth::AuthError;

const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS accounts (
        address TEXT PRIMARY KEY,
        is_admin BOOLEAN NOT NULL DEFAULT FALSE,
        is_banned BOOLEAN NOT NULL DEFAULT FALSE,
        logged_out_at BIGINT NOT NULL DEFAULT 0
    )";

pub async fn open(url: &str) -> sqlx::Result<PgPool> {
    // A pool would retry for half a minute, and then not say why it cannot connect.
    let mut connection = PgConnection::connect(url).await?;
    crate::tables::ensure(&mut connection, "accounts", TABLE).await?;
    crate::pool::new(url)
}

pub async fn run<T>(
    db: &PgPool,
    query: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
) -> Result<T, AuthError> {
    let work = crate::pool::lend(db, query);
    let outcome = timeout(Duration::from_secs(2), work).await;
    outcome
        .unwrap_or_else(|too_slow| Err(io::Error::from(too_slow).into()))
        .inspect_err(|error| tracing::error!(%error, "a query failed"))
        .map_err(AuthError::unavailable)
}

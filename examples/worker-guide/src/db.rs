//! Queries to the D1 database that is bound as `DB`.

use std::time::Duration;

use serde::de::DeserializeOwned;
use tower_web3auth::AuthError;
use tower_web3auth_worker::{retry_d1, timeout, unavailable};
use worker::{D1Type, Env, Result};

const TIME_LIMIT: Duration = Duration::from_secs(2);

/// Returns the query's first row, if it has one.
#[worker::send]
pub async fn read<Row: DeserializeOwned>(
    env: &Env,
    sql: &str,
    parameters: &[D1Type<'_>],
) -> Result<Option<Row>, AuthError> {
    let row = timeout(TIME_LIMIT, run(env, sql, parameters)).await;
    row.map_err(unavailable)
}

/// The statement may be sent again, so repeating it must do no harm.
#[worker::send]
pub async fn write(env: &Env, sql: &str, parameters: &[D1Type<'_>]) -> Result<(), AuthError> {
    let attempts = retry_d1(async || run::<()>(env, sql, parameters).await);
    timeout(TIME_LIMIT, attempts).await.map_err(unavailable)?;
    Ok(())
}

async fn run<Row: DeserializeOwned>(
    env: &Env,
    sql: &str,
    parameters: &[D1Type<'_>],
) -> Result<Option<Row>> {
    let query = env.d1("DB")?.prepare(sql).bind_refs(parameters)?;
    query.first(None).await
}

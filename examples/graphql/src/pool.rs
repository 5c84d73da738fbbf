//! A pool that gets every connection back, whatever its query was waiting for.

use std::time::Duration;

use sqlx::{
    Connection, Executor, PgConnection, PgPool, Postgres, pool::PoolConnection,
    postgres::PgPoolOptions,
};
use tokio::time::timeout;

/// PostgreSQL goes on with a query whose caller has given up, so it needs limits of its own.
const LIMITS: &str = "SET statement_timeout = '2s'; SET lock_timeout = '500ms'";
/// How long a connection has to answer a ping.
const PING: Duration = Duration::from_secs(1);
/// A connection that answered this recently needs no ping, which saves a busy app a round trip.
const JUST_USED: Duration = Duration::from_millis(10);

const POOLER: &str = "The likely cause is a pooler in transaction mode, such as PgBouncer. \
                      Connect to PostgreSQL itself, or to a pooler in session mode";

pub fn new(url: &str) -> sqlx::Result<PgPool> {
    PgPoolOptions::new()
        .after_connect(|connection, _| {
            Box::pin(async { connection.execute(LIMITS).await.map(drop) })
        })
        .test_before_acquire(false)
        .before_acquire(|connection, about| {
            Box::pin(async move {
                let is_fresh = about.idle_for < JUST_USED;
                Ok(is_fresh || matches!(timeout(PING, connection.ping()).await, Ok(Ok(()))))
            })
        })
        .connect_lazy(url)
}

/// Runs `query` on one of the pool's connections. The caller may give up at any time.
pub async fn lend<T>(
    pool: &PgPool,
    query: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
) -> sqlx::Result<T> {
    let mut loan = Loan {
        connection: pool.acquire().await?,
        is_read_only: false,
    };
    query(&mut loan.connection).await.map_err(|error| {
        let code = error.as_database_error().and_then(|error| error.code());
        match code.as_deref() {
            // A write was refused. After a failover, only a new connection leads to the new server.
            Some("25006") => loan.is_read_only = true,
            // The server lacks a prepared statement, or has another one of the same name.
            Some("26000" | "42P05" | "08P01") => {
                return sqlx::Error::Protocol(format!("{error}. {POOLER}"));
            }
            _ => {}
        }
        error
    })
}

struct Loan {
    connection: PoolConnection<Postgres>,
    is_read_only: bool,
}

impl Drop for Loan {
    fn drop(&mut self) {
        if self.is_read_only {
            self.connection.close_on_drop();
        } else {
            // sqlx pings a connection that comes back, and by itself would wait for ever.
            tokio::spawn(timeout(PING, self.connection.return_to_pool()));
        }
    }
}

//! The SQL. Addresses are stored as they print, so that each has one spelling.

use std::{
    io,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_graphql::SimpleObject;
use serde::Deserialize;
use sqlx::{
    Connection as _, FromRow, PgConnection, PgPool, Postgres, Result,
    postgres::{PgArguments, PgListener, PgRow},
    query::Query,
};
use tokio::time::timeout;
use tower_web3auth::{Address, EvmAddress, IdentityClaims, Owned, Wallet};

use crate::{pool, tables};

/// How long a caller waits for a database that is down or stuck.
const PATIENCE: Duration = Duration::from_secs(2);

const ACCOUNTS: &str = "
    CREATE TABLE IF NOT EXISTS accounts (
        address TEXT PRIMARY KEY,
        is_admin BOOLEAN NOT NULL DEFAULT FALSE,
        is_banned BOOLEAN NOT NULL DEFAULT FALSE,
        logged_out_at BIGINT NOT NULL DEFAULT 0
    )";
const TRANSFERS: &str = r#"
    CREATE TABLE IF NOT EXISTS transfers (
        id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        "from" TEXT NOT NULL,
        "to" TEXT NOT NULL,
        amount INTEGER NOT NULL
    )"#;

#[derive(Clone, FromRow)]
pub struct User {
    #[sqlx(try_from = "String")]
    pub account: Address,
    pub is_known: bool,
    pub is_admin: bool,
    pub is_banned: bool,
    pub is_logged_out: bool,
}

#[derive(Clone, Deserialize, FromRow, SimpleObject)]
pub struct Transfer {
    pub id: i64,
    pub from: String,
    pub to: String,
    pub amount: i32,
}

#[derive(Clone)]
pub struct Db {
    pool: PgPool,
    url: Arc<str>,
}

impl Db {
    pub async fn open(url: &str) -> Result<Self> {
        let mut connection = connect(url).await?;
        tables::ensure(&mut connection, "accounts", ACCOUNTS).await?;
        tables::ensure(&mut connection, "transfers", TRANSFERS).await?;
        connection.close().await?;
        let (pool, url) = (pool::new(url)?, url.into());
        Ok(Self { pool, url })
    }

    /// A ban on any of the login's wallets counts, and a logout only on its `own_addresses`. The role
    /// is the account's alone.
    pub async fn find(&self, account: Address, login: &IdentityClaims) -> Result<User> {
        // The inner `SELECT` hides the list's length, so that PostgreSQL plans the query only once.
        let sql = "SELECT $1 AS account,
                          bool_or(address = $1) IS TRUE AS is_known,
                          bool_or(is_admin AND address = $1) IS TRUE AS is_admin,
                          bool_or(is_banned) IS TRUE AS is_banned,
                          bool_or(logged_out_at >= $3 AND address = ANY($4)) IS TRUE AS is_logged_out
                   FROM accounts WHERE address = ANY((SELECT $2)::text[])";
        let query = sqlx::query(sql)
            .bind(account.to_string())
            .bind(texts(login.wallets().iter().map(Wallet::address)))
            .bind(seconds(login.issued_at()))
            .bind(texts(login.own_addresses()));
        self.fetch(query).await
    }

    pub async fn create(&self, account: Address) -> Result<()> {
        let sql = "INSERT INTO accounts (address) VALUES ($1) ON CONFLICT DO NOTHING";
        self.run(sqlx::query(sql).bind(account.to_string())).await?;
        Ok(())
    }

    /// The issuer's clock may be ahead, so the logout is never dated before the caller's own `iat`.
    pub async fn log_out(&self, login: &IdentityClaims) -> Result<()> {
        let sql = "INSERT INTO accounts (address, logged_out_at)
                   SELECT unnest($1::text[]), $2 ORDER BY 1
                   ON CONFLICT (address)
                   DO UPDATE SET logged_out_at = greatest(accounts.logged_out_at, $2)";
        let at = seconds(login.issued_at().max(SystemTime::now()));
        let query = sqlx::query(sql).bind(texts(login.own_addresses()));
        self.run(query.bind(at)).await?;
        Ok(())
    }

    pub async fn ban(&self, address: Address) -> Result<()> {
        let sql = "INSERT INTO accounts (address, is_banned) VALUES ($1, $2)
                   ON CONFLICT (address) DO UPDATE SET is_banned = $2";
        let query = sqlx::query(sql).bind(address.to_string()).bind(true);
        self.run(query).await?;
        Ok(())
    }

    /// It takes an `Owned` wallet, so no resolver can forget the check.
    pub async fn transfer(
        &self,
        from: Owned<EvmAddress>,
        to: EvmAddress,
        amount: i32,
    ) -> Result<Transfer> {
        let sql = r#"WITH made AS (
                         INSERT INTO transfers ("from", "to", amount) VALUES ($1, $2, $3) RETURNING *
                     )
                     SELECT *, pg_notify('transfers', to_json(made)::text) FROM made"#;
        let query = sqlx::query(sql)
            .bind(from.address().to_string())
            .bind(to.to_string())
            .bind(amount);
        self.fetch(query).await
    }

    /// The listener has a connection of its own, since it never gives a silent one back to a pool.
    pub async fn listen(&self) -> Result<PgListener> {
        connect(&self.url).await?.close().await?;
        let mut listener = promptly(PgListener::connect(&self.url)).await?;
        listener.eager_reconnect(false);
        promptly(listener.listen("transfers")).await?;
        Ok(listener)
    }

    async fn fetch<T: for<'r> FromRow<'r, PgRow>>(&self, query: Sql) -> Result<T> {
        T::from_row(&self.run(query).await?.ok_or(sqlx::Error::RowNotFound)?)
    }

    /// Resolvers stand still while a socket's client is not reading. A task of its own keeps such a
    /// client from holding the pool's connections.
    async fn run(&self, query: Sql) -> Result<Option<PgRow>> {
        let pool = self.pool.clone();
        let work =
            async move { pool::lend(&pool, async |db| query.fetch_optional(db).await).await };
        let outcome = tokio::spawn(promptly(work))
            .await
            .map_err(io::Error::from)?;
        outcome.inspect_err(|error| tracing::error!(%error, "a query failed"))
    }
}

type Sql = Query<'static, Postgres, PgArguments>;

/// This fails at once and says why. A pool would retry, and then report only that it timed out.
async fn connect(url: &str) -> Result<PgConnection> {
    promptly(PgConnection::connect(url)).await
}

pub async fn promptly<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(PATIENCE, work).await.map_err(io::Error::from)?
}

fn texts(addresses: impl Iterator<Item = Address>) -> Vec<String> {
    addresses.map(|address| address.to_string()).collect()
}

fn seconds(time: SystemTime) -> i64 {
    let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH);
    since_1970.unwrap_or_default().as_secs() as i64
}

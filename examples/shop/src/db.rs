//! The SQL. Addresses are stored as they print, so that each has one spelling.

use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError},
    thread,
    time::{Duration, Instant, SystemTime},
};

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use rusqlite::{Connection, ErrorCode, Row};
use serde::Serialize;
use tower_web3auth::{Address, EvmAddress, IdentityClaims, Owned, Wallet};

use crate::BoxError;

/// How long a query waits for another program that has locked the file.
const PATIENCE: Duration = Duration::from_secs(5);

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS users (
        account TEXT PRIMARY KEY,
        is_admin INTEGER NOT NULL DEFAULT FALSE,
        logged_out_at INTEGER NOT NULL DEFAULT 0
    );
    CREATE TABLE IF NOT EXISTS bans (address TEXT PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS orders (
        id INTEGER PRIMARY KEY,
        wallet TEXT NOT NULL,
        item TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS orders_by_wallet ON orders (wallet);";

#[derive(Clone, Serialize)]
pub struct User {
    pub account: Address,
    pub is_admin: bool,
    #[serde(skip)]
    pub is_known: bool,
    #[serde(skip)]
    pub is_banned: bool,
    #[serde(skip)]
    pub logged_out_at: SystemTime,
}

#[derive(Clone, Serialize)]
pub struct Order {
    pub id: i64,
    pub item: String,
}

#[derive(Clone)]
pub struct Db(Arc<Mutex<Connection>>);

impl Db {
    pub fn open(path: &str) -> rusqlite::Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        // `run` does the waiting from now on.
        connection.busy_timeout(Duration::ZERO)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    /// A ban on any of the login's wallets counts, a linked one included. A logout counts only on
    /// its `own_addresses`.
    pub async fn find(&self, account: Address, login: &IdentityClaims) -> Result<User> {
        let (key, own) = (account.to_string(), json(login.own_addresses()));
        let all = json(login.wallets().iter().map(Wallet::address));
        self.run(move |db| {
            let sql = "WITH own AS (SELECT value FROM json_each(?2)),
                            listed AS (SELECT value FROM json_each(?3))
                       SELECT EXISTS (SELECT 1 FROM users WHERE account = ?1),
                           EXISTS (SELECT 1 FROM users WHERE account = ?1 AND is_admin),
                           EXISTS (SELECT 1 FROM bans WHERE address IN listed),
                           (SELECT ifnull(max(logged_out_at), 0) FROM users WHERE account IN own)";
            db.query_row(sql, [&key, &own, &all], |row| {
                let seconds = row.get::<_, i64>(3)?.unsigned_abs();
                Ok(User {
                    account,
                    is_known: row.get(0)?,
                    is_admin: row.get(1)?,
                    is_banned: row.get(2)?,
                    logged_out_at: SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
                })
            })
        })
        .await
    }

    pub async fn create(&self, account: Address) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO users (account) VALUES (?1)";
        self.execute(sql, [account.to_string()]).await
    }

    /// `iat` has whole seconds, so the logout is dated at the next one, and ends the tokens of this
    /// second too. The issuer's clock may be ahead, so it is never before the caller's own `iat`.
    pub async fn log_out(&self, login: &IdentityClaims) -> Result<()> {
        let latest = login.issued_at().max(SystemTime::now());
        let at = latest
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let sql = "INSERT INTO users (account, logged_out_at)
                   SELECT value, ?2 FROM json_each(?1) WHERE TRUE
                   ON CONFLICT DO UPDATE SET logged_out_at = max(logged_out_at, ?2)";
        self.execute(sql, (json(login.own_addresses()), at.as_secs() as i64 + 1))
            .await
    }

    pub async fn make_admin(&self, account: Address) -> Result<()> {
        let key = account.to_string();
        self.run(move |db| {
            let is_admin = "SELECT 1 FROM users WHERE account = ?1 AND is_admin";
            if !db.prepare(is_admin)?.exists([&key])? {
                let sql = "INSERT INTO users (account, is_admin) VALUES (?1, TRUE)
                           ON CONFLICT DO UPDATE SET is_admin = TRUE";
                db.execute(sql, [&key])?;
            }
            Ok(())
        })
        .await
    }

    pub async fn ban(&self, address: Address) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO bans VALUES (?1)";
        self.execute(sql, [address.to_string()]).await
    }

    /// It takes an `Owned` wallet, so no handler can forget the check.
    pub async fn orders(&self, wallet: Owned<EvmAddress>) -> Result<Vec<Order>> {
        let sql = "SELECT id, item FROM orders WHERE wallet = ?1 ORDER BY id";
        let key = wallet.address().to_string();
        self.run(move |db| db.prepare(sql)?.query_map([&key], order)?.collect())
            .await
    }

    pub async fn place_order(&self, wallet: Owned<EvmAddress>, item: String) -> Result<Order> {
        let sql = "INSERT INTO orders (wallet, item) VALUES (?1, ?2)";
        let key = wallet.address().to_string();
        self.run(move |db| {
            // `query_row` with `RETURNING` would stop at the row, and drop an error of the commit.
            db.execute(sql, [&key, &item])?;
            let (id, item) = (db.last_insert_rowid(), item.clone());
            Ok(Order { id, item })
        })
        .await
    }

    pub async fn execute(
        &self,
        sql: &'static str,
        values: impl rusqlite::Params + Clone + Send + 'static,
    ) -> Result<()> {
        self.run(move |db| db.execute(sql, values.clone()).map(drop))
            .await
    }

    /// SQLite blocks, so it runs off the async threads. While the file is locked, `work` is tried
    /// again. The connection is free between tries, so a write that waits holds up no read.
    async fn run<T: Send + 'static>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let db = Arc::clone(&self.0);
        let deadline = Instant::now() + PATIENCE;
        let tries = move || loop {
            let outcome = work(&db.lock().unwrap_or_else(PoisonError::into_inner));
            let code = outcome.as_ref().err().and_then(|e| e.sqlite_error_code());
            if code != Some(ErrorCode::DatabaseBusy) || Instant::now() > deadline {
                break outcome;
            }
            thread::sleep(Duration::from_millis(10));
        };
        let outcome = async { Ok(tokio::task::spawn_blocking(tries).await??) };
        outcome.await.map_err(|error: BoxError| {
            tracing::error!(%error, "a query failed");
            Error
        })
    }
}

/// A JSON list, for `json_each`.
fn json(addresses: impl Iterator<Item = Address>) -> String {
    serde_json::json!(Vec::from_iter(addresses)).to_string()
}

fn order(row: &Row<'_>) -> rusqlite::Result<Order> {
    let (id, item) = (row.get(0)?, row.get(1)?);
    Ok(Order { id, item })
}

pub type Result<T> = std::result::Result<T, Error>;

/// A failed query, whose cause has been logged.
#[derive(Debug)]
pub struct Error;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the database failed")
    }
}

impl std::error::Error for Error {}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}

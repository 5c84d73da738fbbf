use std::time::{SystemTime, UNIX_EPOCH};

use sqlx::PgPool;
use tower_web3auth::{Address, AuthError, IdentityClaims, Wallet};

use crate::db;

#[derive(Clone)]
pub struct User {
    pub account: Address,
    pub is_admin: bool,
}

const FIND: &str = "
    SELECT
        bool_or(address = $1) IS TRUE,
        bool_or(address = $1 AND is_admin) IS TRUE,
        bool_or(is_banned) IS TRUE,
        bool_or(address = ANY($3) AND logged_out_at > $4) IS TRUE
    FROM accounts WHERE address = ANY((SELECT $2)::text[])";
const CREATE: &str = "INSERT INTO accounts (address) VALUES ($1) ON CONFLICT DO NOTHING";

pub async fn load(db: &PgPool, claims: &IdentityClaims) -> Result<User, AuthError> {
    let account = claims.account().ok_or_else(AuthError::forbidden)?;
    let query = sqlx::query_as(FIND)
        .bind(account.to_string())
        .bind(texts(claims.wallets().iter().map(Wallet::address)))
        .bind(texts(claims.own_addresses()))
        .bind(unix_seconds(claims.issued_at()));
    let found: (bool, _, _, _) = db::run(db, async |db| query.fetch_one(db).await).await?;
    let (is_known, is_admin, is_banned, is_logged_out) = found;
    if is_banned {
        return Err(AuthError::forbidden());
    }
    if is_logged_out {
        return Err(AuthError::revoked());
    }
    if !is_known {
        let query = sqlx::query(CREATE).bind(account.to_string());
        db::run(db, async |db| query.execute(db).await).await?;
    }
    Ok(User { account, is_admin })
}

pub fn texts(addresses: impl Iterator<Item = Address>) -> Vec<String> {
    addresses.map(|address| address.to_string()).collect()
}

pub fn unix_seconds(time: SystemTime) -> i64 {
    let since_1970 = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_1970.as_secs() as i64
}

//! What the `accounts` table says about a login.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::Deserialize;
use serde_json::Value;
use tower_web3auth::{Address, AuthError, IdentityClaims, Wallet};
use worker::{
    D1Type::{Real, Text},
    Env,
};

use crate::db;

#[derive(Clone)]
pub struct User {
    pub account: Address,
    pub is_admin: bool,
}

// D1 has no arrays, so a list of addresses goes as JSON, which `json_each` reads.
const FIND: &str = "
    SELECT
        total(address = ?1) AS known,
        total(address = ?1 AND is_admin) AS admin,
        total(is_banned) AS banned,
        total(address IN (SELECT value FROM json_each(?3)) AND logged_out_at > ?4) AS logged_out
    FROM accounts WHERE address IN (SELECT value FROM json_each(?2))";
const CREATE: &str = "INSERT INTO accounts (address) VALUES (?1) ON CONFLICT DO NOTHING";

/// How many of the login's rows say each of these things.
#[derive(Deserialize)]
struct Found {
    known: u32,
    admin: u32,
    banned: u32,
    logged_out: u32,
}

pub async fn load(env: &Env, claims: &IdentityClaims) -> Result<User, AuthError> {
    let account = claims.account().ok_or_else(AuthError::forbidden)?;
    let address = account.to_string();
    let all = as_json(claims.wallets().iter().map(Wallet::address));
    let own = as_json(claims.own_addresses());
    let issued_at = unix_seconds(claims.issued_at());
    let parameters = [Text(&address), Text(&all), Text(&own), Real(issued_at)];
    let found = db::read::<Found>(env, FIND, &parameters).await?;
    let found = found.ok_or_else(|| AuthError::unavailable("the query gave no row"))?;
    if found.banned > 0 {
        return Err(AuthError::forbidden());
    }
    if found.logged_out > 0 {
        return Err(AuthError::revoked());
    }
    if found.known == 0 {
        db::write(env, CREATE, &[Text(&address)]).await?;
    }
    let is_admin = found.admin > 0;
    Ok(User { account, is_admin })
}

pub fn as_json(addresses: impl Iterator<Item = Address>) -> String {
    Value::from_iter(addresses.map(|address| address.to_string())).to_string()
}

pub fn unix_seconds(time: SystemTime) -> f64 {
    let since_1970 = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_1970.as_secs() as f64
}

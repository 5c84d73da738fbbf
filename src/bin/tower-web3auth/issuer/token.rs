//! `GET /token`.

use std::{collections::HashSet, time::Duration};

use axum::{
    Json,
    extract::{Query, State},
    http::StatusCode,
    response::{IntoResponse as _, Response},
};
use serde_json::json;
use tower_web3auth::{Address, Issuer, testing::LocalIssuer};

use super::refusal;

/// The longest email address.
const MAX_USER_BYTES: usize = 254;

struct Login {
    issuer: Issuer,
    is_external_wallet: bool,
    user: String,
    lifetime: Duration,
    linked_wallet: Option<Address>,
}

pub async fn mint(
    State(issuer): State<LocalIssuer>,
    Query(parameters): Query<Vec<(String, String)>>,
) -> Response {
    let login = match Login::read(&parameters) {
        Ok(login) => login,
        Err(problem) => return refusal(StatusCode::BAD_REQUEST, "wrong_parameter", &problem),
    };
    let mut token = issuer.token(login.issuer).user(login.user);
    token = match login.lifetime {
        Duration::ZERO => token.expired(),
        lifetime => token.expires_in(lifetime),
    };
    if login.is_external_wallet {
        token = token.external_wallet();
    }
    if let Some(address) = login.linked_wallet {
        token = token.linked_wallet(address);
    }
    let body = json!({
        "idToken": token.sign(),
        "evmAddress": token.evm_address(),
        "solanaAddress": (!login.is_external_wallet).then(|| token.solana_address()),
    });
    Json(body).into_response()
}

impl Login {
    fn read(parameters: &[(String, String)]) -> Result<Self, String> {
        let mut login = Self {
            issuer: Issuer::Unified,
            is_external_wallet: false,
            user: "user@example.com".into(),
            lifetime: Duration::from_secs(24 * 3600),
            linked_wallet: None,
        };
        let mut seen = HashSet::new();
        for (name, value) in parameters {
            let outcome = if seen.insert(name) {
                login.set(name, value)
            } else {
                Err("is given twice")
            };
            outcome.map_err(|problem| format!("`{name}` {problem}"))?;
        }
        Ok(login)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        match name {
            "user" => {
                // The query's decoder puts that character in place of bytes that are not UTF-8.
                let is_utf8 = !value.contains(char::REPLACEMENT_CHARACTER);
                if !is_utf8 || !(1..=MAX_USER_BYTES).contains(&value.len()) {
                    return Err("must be 1 to 254 bytes of UTF-8");
                }
                self.user = value.to_owned();
            }
            "kind" => {
                let kinds = "must be unified, unified_wallet, social, external or wallet_login";
                (self.issuer, self.is_external_wallet) = match value {
                    "unified" => (Issuer::Unified, false),
                    "unified_wallet" => (Issuer::Unified, true),
                    "social" => (Issuer::Social, false),
                    "external" => (Issuer::External, true),
                    "wallet_login" => (Issuer::WalletLogin, true),
                    _ => return Err(kinds),
                };
            }
            "expires_in" => {
                let form = "must be a whole number of seconds, from 0 to 4294967295";
                let seconds: u32 = value.parse().map_err(|_| form)?;
                self.lifetime = Duration::from_secs(seconds.into());
            }
            "linked_wallet" => {
                let form = "must be an EVM, Solana or Starknet address";
                self.linked_wallet = Some(value.parse().map_err(|_| form)?);
            }
            _ => return Err("is not one of user, kind, expires_in and linked_wallet"),
        }
        Ok(())
    }
}

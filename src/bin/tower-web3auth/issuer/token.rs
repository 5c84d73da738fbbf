//! `GET /token`.

use std::{collections::HashSet, time::Duration};

use axum::{
    Json,
    extract::{Query, State},
    http::StatusCode,
    response::{IntoResponse as _, Response},
};
use serde_json::{Value, json};
use tower_web3auth::{
    Address, Issuer,
    testing::{LocalIssuer, TestToken},
};

use super::refusal;

/// The longest email address.
const MAX_USER_BYTES: usize = 254;

/// Each value of `kind`, its issuer, and whether it is a login with an external wallet.
const KINDS: [(&str, Issuer, bool); 5] = [
    ("unified", Issuer::Unified, false),
    ("unified_wallet", Issuer::Unified, true),
    ("social", Issuer::Social, false),
    ("external", Issuer::External, true),
    ("wallet_login", Issuer::WalletLogin, true),
];

pub async fn mint(
    State(issuer): State<LocalIssuer>,
    Query(parameters): Query<Vec<(String, String)>>,
) -> Response {
    match log_in(&issuer, &parameters) {
        Ok(login) => Json(login).into_response(),
        Err(problem) => refusal(StatusCode::BAD_REQUEST, "wrong_parameter", &problem),
    }
}

fn log_in(issuer: &LocalIssuer, parameters: &[(String, String)]) -> Result<Value, String> {
    let kind = parameters.iter().find(|(name, _)| name == "kind");
    let kind = kind.map_or("unified", |(_, value)| value);
    let kinds = "`kind` must be unified, unified_wallet, social, external or wallet_login";
    let known = KINDS.into_iter().find(|(name, ..)| *name == kind);
    let (_, kind, is_external_wallet) = known.ok_or(kinds)?;
    let mut token = issuer.token(kind);
    if is_external_wallet {
        token = token.external_wallet();
    }
    let mut seen = HashSet::new();
    for (name, value) in parameters {
        if !seen.insert(name) {
            return Err(format!("`{name}` is given twice"));
        }
        token = apply(token, name, value).map_err(|problem| format!("`{name}` {problem}"))?;
    }
    Ok(json!({
        "idToken": token.sign(),
        "evmAddress": token.evm_address(),
        "solanaAddress": (!is_external_wallet).then(|| token.solana_address()),
    }))
}

fn apply(token: TestToken, name: &str, value: &str) -> Result<TestToken, &'static str> {
    match name {
        "kind" => Ok(token),
        "user" => {
            // The query's decoder puts that character in place of bytes that are not UTF-8.
            let is_utf8 = !value.contains(char::REPLACEMENT_CHARACTER);
            if !is_utf8 || !(1..=MAX_USER_BYTES).contains(&value.len()) {
                return Err("must be 1 to 254 bytes of UTF-8");
            }
            Ok(token.user(value))
        }
        "expires_in" => match value.parse::<u32>() {
            Ok(0) => Ok(token.expired()),
            Ok(seconds) => Ok(token.expires_in(Duration::from_secs(seconds.into()))),
            Err(_) => Err("must be a whole number of seconds, from 0 to 4294967295"),
        },
        "linked_wallet" => match value.parse::<Address>() {
            Ok(address) => Ok(token.linked_wallet(address)),
            Err(_) => Err("must be an EVM, Solana or Starknet address, with no wrong checksum"),
        },
        _ => Err("is not one of user, kind, expires_in and linked_wallet"),
    }
}

//! Warns of variables that look like settings and are none, and of the local issuer's.

use std::env;

use super::report::{Report, quoted};
use crate::padding::unpadded;

/// The id for which `from_env` logs its warning. A test keeps it the same as the issuer's.
const LOCAL_CLIENT_ID: &str = "local-test-client-id";

/// What `VerifierBuilder::from_env` reads. A test keeps the two the same.
pub const VARIABLES: [&str; 10] = [
    "WEB3AUTH_CLIENT_ID",
    "WEB3AUTH_ISSUERS",
    "WEB3AUTH_SOCIAL_JWKS_URL",
    "WEB3AUTH_EXTERNAL_JWKS_URL",
    "WEB3AUTH_UNIFIED_JWKS_URL",
    "WEB3AUTH_VERIFICATION_KEY",
    "WEB3AUTH_WALLET_LOGIN_HOSTS",
    "WEB3AUTH_ALLOW_THRESHOLD_KEYS",
    "WEB3AUTH_MAX_TOKEN_AGE",
    "WEB3AUTH_CACHE_BYTES",
];

pub fn warn_of_local_issuer(report: &Report) {
    let ids = env::var("WEB3AUTH_CLIENT_ID").unwrap_or_default();
    if ids.split(',').any(|id| unpadded(id) == LOCAL_CLIENT_ID) {
        report.line(
            "Warning: WEB3AUTH_CLIENT_ID is set for the local issuer, which logs in anyone as any \
             user. Keep its variables out of production.",
        );
    }
}

/// Gives no values, since one may be the project's client secret.
pub fn name_unread(report: &Report) {
    for (name, _) in env::vars_os() {
        let name = name.to_string_lossy();
        let capitals = name.to_ascii_uppercase();
        // Windows ignores the case of a name.
        let looked_up: &str = if cfg!(windows) { &capitals } else { &name };
        if unpadded(&capitals).starts_with("WEB3AUTH_") && !VARIABLES.contains(&looked_up) {
            report.line(format!(
                "Warning: tower-web3auth does not read {}. `check --help` lists what it reads.",
                quoted(&name)
            ));
        }
    }
}

//! Settings from environment variables.

use std::env::{self, VarError};

use super::{VerifierBuilder, assemble};
use crate::error::ConfigError;

const CLIENT_ID: &str = "WEB3AUTH_CLIENT_ID";
const VERIFICATION_KEY: &str = "WEB3AUTH_VERIFICATION_KEY";

impl VerifierBuilder {
    /// Starts from the environment.
    ///
    /// | Variable | Holds |
    /// |---|---|
    /// | `WEB3AUTH_CLIENT_ID` | the client id, or several joined by commas |
    /// | `WEB3AUTH_VERIFICATION_KEY` | optionally, a [verification key](Self::verification_key) |
    ///
    /// # Errors
    ///
    /// A client id that is unset or blank, or a variable that is not UTF-8. A key that is set but
    /// blank or unreadable fails [`build`](Self::build). Each error names its variable.
    pub fn from_env() -> Result<Self, ConfigError> {
        let unset = "is not set; copy the client id from the Web3Auth dashboard";
        let ids = read(CLIENT_ID)?.ok_or(ConfigError::new(CLIENT_ID, unset))?;
        let ids = ids.split(',').map(unquoted).filter(|id| !id.is_empty());
        let mut ids: Vec<String> = ids.map(String::from).collect();
        if ids.is_empty() {
            ids.push(assemble::client_id(CLIENT_ID, "")?);
        }
        let key = read(VERIFICATION_KEY)?.filter(|text| !unquoted(text).is_empty());
        let key = key.map(|text| (VERIFICATION_KEY, text));
        Ok(Self {
            client_ids: ids,
            verification_keys: key.into_iter().collect(),
            ..Self::new("")
        })
    }
}

fn read(name: &'static str) -> Result<Option<String>, ConfigError> {
    match env::var(name) {
        Ok(value) => Ok(Some(value)),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(ConfigError::new(name, "is not UTF-8")),
    }
}

/// Docker's `--env-file` keeps the quotes that a shell would remove.
fn unquoted(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}'))
}

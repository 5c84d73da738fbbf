//! Settings from environment variables.

use std::{
    env::{self, VarError},
    error::Error,
    time::Duration,
};

use super::builder::{Setting, VerifierBuilder};
use crate::{error::ConfigError, host, issuer::Issuer, telemetry};

const CLIENT_ID: &str = "WEB3AUTH_CLIENT_ID";

/// Each issuer, its name in `WEB3AUTH_ISSUERS`, and the variable for its key URL.
const ISSUERS: [(Issuer, &str, &str); 3] = [
    (Issuer::Social, "social", "WEB3AUTH_SOCIAL_JWKS_URL"),
    (Issuer::External, "external", "WEB3AUTH_EXTERNAL_JWKS_URL"),
    (Issuer::Unified, "unified", "WEB3AUTH_UNIFIED_JWKS_URL"),
];

const SECONDS_IN: [(&str, u64); 5] = [("", 1), ("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)];

/// `Ki`, `Mi` and `Gi` are how Kubernetes spells them.
const BYTES_IN: [(&str, u64); 7] = [
    ("", 1),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("Ki", 1 << 10),
    ("Mi", 1 << 20),
    ("Gi", 1 << 30),
];

impl VerifierBuilder {
    /// The local issuer's client id, which is the `aud` of its tokens. It tells that issuer's
    /// variables from real ones, as its key URLs cannot: a key mirror may be on loopback too.
    pub(crate) const LOCAL_CLIENT_ID: &str = "local-test-client-id";

    /// Reads the settings from environment variables. Only the client id is required, and a blank
    /// variable counts as one that is not set.
    ///
    /// | Variable | Holds |
    /// |---|---|
    /// | `WEB3AUTH_CLIENT_ID` | the client id, or several joined by commas |
    /// | `WEB3AUTH_ISSUERS` | the [issuers](Issuer) to trust, joined by commas: any of `social`, `external` and `unified` |
    /// | `WEB3AUTH_VERIFICATION_KEY` | a [verification key](Self::verification_key) |
    /// | `WEB3AUTH_SOCIAL_JWKS_URL`, `WEB3AUTH_EXTERNAL_JWKS_URL`, `WEB3AUTH_UNIFIED_JWKS_URL` | that issuer's [key URL](Self::jwks_url) |
    /// | `WEB3AUTH_WALLET_LOGIN_HOSTS` | host names for [wallet logins](Self::allow_wallet_logins), joined by commas |
    /// | `WEB3AUTH_ALLOW_THRESHOLD_KEYS` | `true` or `false`, for [threshold keys](Self::allow_threshold_keys) |
    /// | `WEB3AUTH_MAX_TOKEN_AGE` | the [greatest age](Self::max_token_age): seconds, or as in `15m`, `12h` or `7d` |
    /// | `WEB3AUTH_CACHE_BYTES` | the [cache's size](Self::cache_bytes): bytes, or as in `256MiB` |
    ///
    /// If one of the client ids is that of the local issuer, which gives anyone a token for any
    /// user, this logs a warning. Install your `tracing` subscriber first, or the warning is lost.
    ///
    /// # Errors
    ///
    /// The client id is missing, or a value is not written as the table says. Keys, URLs and host
    /// names are checked later, by [`build`](Self::build). Each error names its variable. A Cloudflare
    /// Worker has no process environment, so this always fails there. Use
    /// [`from_variables`](Self::from_variables) in its place.
    pub fn from_env() -> Result<Self, ConfigError> {
        if !host::HAS_ENVIRONMENT {
            let problem = "a Worker has no process environment; read the variables from its `Env` \
                           with VerifierBuilder::from_variables, or give the client id to \
                           Verifier::builder";
            return Err(ConfigError::new("from_env", problem));
        }
        Self::from_variables(|name| match env::var(name) {
            Ok(text) => Ok(Some(text)),
            Err(VarError::NotPresent) => Ok(None),
            Err(VarError::NotUnicode(_)) => Err("is not UTF-8".into()),
        })
    }

    /// Does what [`from_env`](Self::from_env) does, but gets each variable from your function. Use
    /// it on a Cloudflare Worker, with a store of secrets, or in a test.
    ///
    /// `lookup` is given a variable's name, and returns its text, or `None` if it is not set. If it
    /// cannot tell, it should return an error, since `None` would leave a limit such as
    /// `WEB3AUTH_MAX_TOKEN_AGE` out.
    ///
    /// ```
    /// use std::collections::HashMap;
    /// use tower_web3auth::VerifierBuilder;
    ///
    /// let variables = HashMap::from([
    ///     ("WEB3AUTH_CLIENT_ID", "your-client-id".to_owned()),
    ///     ("WEB3AUTH_MAX_TOKEN_AGE", "15m".to_owned()),
    /// ]);
    /// let settings = VerifierBuilder::from_variables(|name| Ok(variables.get(name).cloned()))?;
    /// # Ok::<(), tower_web3auth::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `from_env`, or the first error of `lookup`. That error's text is put after the
    /// variable's name, so it should not quote a secret.
    pub fn from_variables(
        mut lookup: impl FnMut(&str) -> Result<Option<String>, Box<dyn Error>>,
    ) -> Result<Self, ConfigError> {
        let lookup: &mut Lookup<'_> = &mut lookup;
        let mut settings = Self::new("");
        settings.client_ids = client_ids(lookup)?;
        settings
            .verification_keys
            .extend(read(lookup, "WEB3AUTH_VERIFICATION_KEY")?);
        settings.left_out = issuers_left_out(lookup)?;
        for (issuer, _, name) in ISSUERS {
            let url = read(lookup, name)?;
            settings.jwks_urls.extend(url.map(|url| (issuer, url)));
        }
        settings.wallet_login_hosts = read_list(lookup, "WEB3AUTH_WALLET_LOGIN_HOSTS")?;
        if let Some(switch) = read(lookup, "WEB3AUTH_ALLOW_THRESHOLD_KEYS")? {
            settings.threshold_keys = match &*switch.text.to_ascii_lowercase() {
                "true" | "1" | "yes" | "on" => true,
                "false" | "0" | "no" | "off" => false,
                _ => return Err(switch.error("must be true or false")),
            };
        }
        if let Some(age) = read(lookup, "WEB3AUTH_MAX_TOKEN_AGE")? {
            let form =
                "must be a whole number of seconds above zero, or a time such as 15m, 12h or 7d";
            let seconds = quantity(&age.text, &SECONDS_IN).filter(|&seconds| seconds > 0);
            settings.max_token_age = Some(Duration::from_secs(seconds.ok_or(age.error(form))?));
        }
        if let Some(size) = read(lookup, "WEB3AUTH_CACHE_BYTES")? {
            let form = "must be a whole number of bytes, or a size such as 512KiB, 256MiB or 1GiB";
            let bytes = quantity(&size.text, &BYTES_IN).and_then(|bytes| bytes.try_into().ok());
            settings.cache_bytes = bytes.ok_or(size.error(form))?;
        }
        Ok(settings)
    }
}

type Lookup<'a> = dyn FnMut(&str) -> Result<Option<String>, Box<dyn Error>> + 'a;

fn client_ids(lookup: &mut Lookup<'_>) -> Result<Vec<String>, ConfigError> {
    let text = look_up(lookup, CLIENT_ID)?;
    let ids = items(CLIENT_ID, text.as_deref().unwrap_or_default());
    if ids.is_empty() {
        let state = text.map_or("is not set", |_| "is empty");
        let problem = format!("{state}; copy the client id from the Web3Auth dashboard");
        return Err(ConfigError::new(CLIENT_ID, problem));
    }
    let is_local = |id: &Setting| id.text == VerifierBuilder::LOCAL_CLIENT_ID;
    if ids.iter().any(is_local) {
        telemetry::local_issuer_trusted();
    }
    Ok(ids.into_iter().map(|id| id.text).collect())
}

fn issuers_left_out(lookup: &mut Lookup<'_>) -> Result<Vec<Issuer>, ConfigError> {
    let listed = read_list(lookup, "WEB3AUTH_ISSUERS")?;
    if listed.is_empty() {
        return Ok(Vec::new());
    }
    let mut left_out = ISSUERS.map(|(issuer, ..)| issuer).to_vec();
    for item in listed {
        let mut known = ISSUERS.iter();
        let Some((issuer, ..)) = known.find(|(_, name, _)| item.text.eq_ignore_ascii_case(name))
        else {
            return Err(item.error("takes social, external and unified, joined by commas"));
        };
        left_out.retain(|other| other != issuer);
    }
    Ok(left_out)
}

/// Compose passes a variable that is unset on the host as an empty one.
fn read(lookup: &mut Lookup<'_>, name: &'static str) -> Result<Option<Setting>, ConfigError> {
    let setting = look_up(lookup, name)?.map(|text| Setting::new(name, text));
    Ok(setting.filter(|setting| !setting.text.is_empty()))
}

fn read_list(lookup: &mut Lookup<'_>, name: &'static str) -> Result<Vec<Setting>, ConfigError> {
    Ok(items(name, &look_up(lookup, name)?.unwrap_or_default()))
}

fn look_up(lookup: &mut Lookup<'_>, name: &'static str) -> Result<Option<String>, ConfigError> {
    lookup(name).map_err(|problem| ConfigError::new(name, problem))
}

fn items(name: &'static str, list: &str) -> Vec<Setting> {
    let items = list.split(',').map(|item| Setting::new(name, item));
    items.filter(|item| !item.text.is_empty()).collect()
}

/// A whole number, times the unit that follows it.
fn quantity(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let number: u64 = text.strip_suffix(unit)?.parse().ok()?;
    let (_, factor) = units.iter().find(|(name, _)| *name == unit.trim_start())?;
    number.checked_mul(*factor)
}

//! Checks the builder's settings and turns them into a verifier.

use std::{sync::Arc, time::Duration};

use super::{
    Inner, Verifier, VerifierBuilder,
    cache::TokenCache,
    rules::{Names, Rules, TrustedIssuer, WalletLogins},
};
use crate::{
    crypto,
    error::ConfigError,
    issuer::{Issuer, VENDOR_ISSUERS, VendorIssuer},
    keys::{
        fetch::{Fetcher, client::HttpClient, url::JwksUrl},
        fresh::{FreshKeys, timing::Timing},
        read::{key::KeySet, pasted::read_verification_key},
        source::KeySource,
    },
    telemetry,
};

/// Longer durations are cut to this, so that adding one to an `Instant` cannot overflow.
const TEN_YEARS: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

pub(super) fn verifier(settings: VerifierBuilder) -> Result<Verifier, ConfigError> {
    if !crypto::HAS_PROVIDER {
        let problem = "enable `aws-lc-rs` or `ring` on tower-web3auth, to check signatures";
        return Err(ConfigError::new("features", problem));
    }
    let client_ids = settings.client_ids.iter();
    let client_ids = client_ids.map(|id| client_id("client_id", id));
    let client_ids = Names::new(client_ids.collect::<Result<_, _>>()?);
    if settings.max_token_age == Some(Duration::ZERO) {
        return Err(ConfigError::new("max_token_age", "must be above zero"));
    }
    let issuers = issuers(&settings)?;
    let rules = Rules {
        client_ids,
        issuer_names: Names::new(issuers.iter().map(|t| t.name.to_string()).collect()),
        wallet_logins: wallet_logins(&settings.wallet_login_hosts, &issuers)?,
        issuers,
        threshold_keys: settings.threshold_keys,
        clock: settings.clock,
        clock_skew: settings.clock_skew,
        max_token_age: settings.max_token_age,
    };
    Ok(Verifier(Arc::new(Inner {
        rules,
        cache: TokenCache::new(settings.cache_bytes),
        _companion: settings.companion,
    })))
}

pub(super) fn client_id(setting: &'static str, text: &str) -> Result<String, ConfigError> {
    let id = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    if id.is_empty() {
        let problem = "is empty; copy the client id from the Web3Auth dashboard";
        return Err(ConfigError::new(setting, problem));
    }
    Ok(id.to_owned())
}

fn issuers(settings: &VerifierBuilder) -> Result<Vec<TrustedIssuer>, ConfigError> {
    let only_vendors = "takes Issuer::Social, Issuer::External or Issuer::Unified";
    if settings.left_out.iter().any(|i| i.vendor().is_none()) {
        return Err(ConfigError::new("without_issuer", only_vendors));
    }
    if settings.jwks_urls.iter().any(|(i, _)| i.vendor().is_none()) {
        return Err(ConfigError::new("jwks_url", only_vendors));
    }
    let timing = timing(settings)?;
    let vendors = VENDOR_ISSUERS.iter();
    let vendors = vendors.filter(|vendor| !settings.left_out.contains(&vendor.issuer));
    let issuers = if settings.verification_keys.is_empty() {
        fetching_issuers(settings, vendors, timing)?
    } else {
        offline_issuers(settings, vendors)?
    };
    if issuers.is_empty() {
        return Err(ConfigError::new("without_issuer", "leaves no issuer"));
    }
    Ok(issuers)
}

fn offline_issuers(
    settings: &VerifierBuilder,
    vendors: impl Iterator<Item = &'static VendorIssuer>,
) -> Result<Vec<TrustedIssuer>, ConfigError> {
    if !settings.custom_issuers.is_empty() {
        let problem = "needs fetched keys, and with a verification key nothing is fetched";
        return Err(ConfigError::new("trust_issuer", problem));
    }
    let (mut keys, mut passed_over) = (Vec::new(), Vec::new());
    for (setting, text) in &settings.verification_keys {
        let read = read_verification_key(text).map_err(|flaw| ConfigError::new(setting, flaw))?;
        for entry in &read.passed_over {
            telemetry::key_passed_over(setting, entry);
        }
        keys.extend(read.keys);
        passed_over.extend(read.passed_over);
    }
    let keys = KeySet::new(keys, passed_over);
    let covered = vendors.filter(|v| matches!(v.issuer, Issuer::Social | Issuer::Unified));
    let trust = |vendor: &VendorIssuer| TrustedIssuer {
        issuer: vendor.issuer,
        name: vendor.name.into(),
        keys: KeySource::Fixed(keys.clone()),
    };
    Ok(covered.map(trust).collect())
}

fn fetching_issuers(
    settings: &VerifierBuilder,
    vendors: impl Iterator<Item = &'static VendorIssuer>,
    timing: Timing,
) -> Result<Vec<TrustedIssuer>, ConfigError> {
    let client = http_client(settings, timing)?;
    let trust = |setting, issuer, name: &str, url| {
        let fetcher = Fetcher {
            url: JwksUrl::parse(url, settings.insecure_http)
                .map_err(|problem| ConfigError::new(setting, format!("for {name:?}, {problem}")))?,
            client: client.clone(),
        };
        let name: Arc<str> = name.into();
        let keys = FreshKeys::new(Arc::clone(&name), fetcher, timing, settings.clock.clone());
        let keys = KeySource::Fetched(keys);
        Ok(TrustedIssuer { issuer, name, keys })
    };
    let mut issuers = Vec::new();
    for vendor in vendors {
        let mirror = settings.jwks_urls.iter().find(|(i, _)| *i == vendor.issuer);
        let url = mirror.map_or(vendor.jwks_url, |(_, url)| url);
        issuers.push(trust("jwks_url", vendor.issuer, vendor.name, url)?);
    }
    for (name, url) in &settings.custom_issuers {
        let problem = if name.is_empty() || name.trim() != name {
            "is blank or has space around it"
        } else if VENDOR_ISSUERS.iter().any(|vendor| vendor.name == name) {
            "is one of Web3Auth's issuers; move its keys with jwks_url"
        } else if issuers.iter().any(|trusted| *trusted.name == **name) {
            "is given twice"
        } else {
            issuers.push(trust("trust_issuer", Issuer::Custom, name, url)?);
            continue;
        };
        let problem = format!("{name:?} {problem}");
        return Err(ConfigError::new("trust_issuer", problem));
    }
    Ok(issuers)
}

#[cfg_attr(not(feature = "fetch"), allow(unused_variables))]
fn http_client(settings: &VerifierBuilder, timing: Timing) -> Result<HttpClient, ConfigError> {
    match &settings.http_client {
        Some(_) if !settings.root_certificates.is_empty() => Err(ConfigError::new(
            "root_certificates",
            "has no effect on your own http_client; give the roots to that client",
        )),
        Some(client) => Ok(client.clone()),
        #[cfg(feature = "fetch")]
        None => {
            use crate::keys::fetch::built_in;
            let roots = built_in::read_root_certificates(&settings.root_certificates)?;
            Ok(built_in::client(roots, timing.fetch_timeout))
        }
        #[cfg(not(feature = "fetch"))]
        None => Err(ConfigError::new(
            "features",
            "enable `fetch` on tower-web3auth, or give a verification_key or an http_client",
        )),
    }
}

fn wallet_logins(
    hosts: &[String],
    issuers: &[TrustedIssuer],
) -> Result<Option<WalletLogins>, ConfigError> {
    if hosts.is_empty() {
        return Ok(None);
    }
    let error = |problem| ConfigError::new("allow_wallet_logins", problem);
    let signer = issuers.iter().position(|t| t.issuer == Issuer::External).ok_or(error(
        "needs the keys of Issuer::External, which without_issuer or a verification key leaves out",
    ))?;
    // Browsers report host names in lower case.
    let hosts: Vec<String> = hosts
        .iter()
        .map(|h| h.trim().to_ascii_lowercase())
        .collect();
    let is_host_byte = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    if hosts
        .iter()
        .any(|h| h.is_empty() || !h.bytes().all(is_host_byte))
    {
        return Err(error(
            "takes a host name such as app.example.com, with no scheme, port, path or wildcard",
        ));
    }
    Ok(Some(WalletLogins {
        hosts: Names::new(hosts),
        signer,
    }))
}

fn timing(settings: &VerifierBuilder) -> Result<Timing, ConfigError> {
    if let (Some(interval), Some(max_stale)) = (settings.refresh_interval, settings.max_stale)
        && max_stale < interval
    {
        let problem = "is shorter than refresh_interval, so keys would expire between refreshes";
        return Err(ConfigError::new("max_stale", problem));
    }
    let read = |setting, given: Option<Duration>, default_seconds| match given {
        Some(Duration::ZERO) => Err(ConfigError::new(setting, "must be above zero")),
        Some(duration) => Ok(duration.min(TEN_YEARS)),
        None => Ok(Duration::from_secs(default_seconds)),
    };
    Ok(Timing {
        refresh_interval: read("refresh_interval", settings.refresh_interval, 10 * 60)?,
        refetch_cooldown: read("refetch_cooldown", settings.refetch_cooldown, 10)?,
        fetch_timeout: read("fetch_timeout", settings.fetch_timeout, 5)?,
        max_stale: read("max_stale", settings.max_stale, 24 * 3600)?,
    })
}

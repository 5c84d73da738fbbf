//! Which issuers the settings trust, and where the keys of each come from.

use std::{sync::Arc, time::Duration};

use super::builder::{Setting, VerifierBuilder};
use crate::{
    clock::TEN_YEARS,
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

pub(super) struct IssuerKeys {
    pub(super) issuer: Issuer,
    pub(super) name: Arc<str>,
    pub(super) keys: Arc<KeySource>,
}

pub(super) fn keys_by_issuer(settings: &VerifierBuilder) -> Result<Vec<IssuerKeys>, ConfigError> {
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
        let problem = "leaves no issuer; WEB3AUTH_ISSUERS leaves some out too, and a verification \
                       key does not cover Issuer::External";
        return Err(ConfigError::new("without_issuer", problem));
    }
    Ok(issuers)
}

fn offline_issuers(
    settings: &VerifierBuilder,
    vendors: impl Iterator<Item = &'static VendorIssuer>,
) -> Result<Vec<IssuerKeys>, ConfigError> {
    if !settings.custom_issuers.is_empty() {
        let problem = "needs fetched keys, and with a verification key nothing is fetched";
        return Err(ConfigError::new("trust_issuer", problem));
    }
    let (mut keys, mut passed_over) = (Vec::new(), Vec::new());
    for key in &settings.verification_keys {
        let read = read_verification_key(&key.text).map_err(|flaw| key.error(flaw))?;
        for entry in &read.passed_over {
            telemetry::key_passed_over(key.name, entry);
        }
        keys.extend(read.keys);
        passed_over.extend(read.passed_over);
    }
    let keys = KeySet::new(keys, passed_over);
    let covered = vendors.filter(|v| matches!(v.issuer, Issuer::Social | Issuer::Unified));
    let trust = |vendor: &VendorIssuer| IssuerKeys {
        issuer: vendor.issuer,
        name: vendor.name.into(),
        keys: KeySource::Fixed(keys.clone()).into(),
    };
    Ok(covered.map(trust).collect())
}

fn fetching_issuers(
    settings: &VerifierBuilder,
    vendors: impl Iterator<Item = &'static VendorIssuer>,
    timing: Timing,
) -> Result<Vec<IssuerKeys>, ConfigError> {
    let client = http_client(settings, timing)?;
    let trust = |issuer, name: &str, url: &Setting| {
        let fetcher = Fetcher {
            url: JwksUrl::parse(&url.text, settings.insecure_http)
                .map_err(|problem| url.error(format!("for {name:?}, {problem}")))?,
            client: client.clone(),
        };
        let name: Arc<str> = name.into();
        let clock = settings.clock.clone();
        let keys = match &settings.keys_of_every_issuer {
            Some(keys) => KeySource::Fixed(keys.clone()),
            None => KeySource::Fetched(FreshKeys::new(Arc::clone(&name), fetcher, timing, clock)),
        };
        let keys = Arc::new(keys);
        Ok(IssuerKeys { issuer, name, keys })
    };
    let mut issuers = Vec::new();
    for vendor in vendors {
        let mirror = settings.jwks_urls.iter().find(|(i, _)| *i == vendor.issuer);
        let usual = Setting::new("jwks_url", vendor.jwks_url);
        let url = mirror.map_or(&usual, |(_, url)| url);
        issuers.push(trust(vendor.issuer, vendor.name, url)?);
    }
    for (name, url) in &settings.custom_issuers {
        let problem = if name.is_empty() || name.trim() != name {
            "is blank or has space around it"
        } else if VENDOR_ISSUERS.iter().any(|vendor| vendor.name == name) {
            "is one of Web3Auth's issuers; move its keys with jwks_url"
        } else if issuers.iter().any(|trusted| *trusted.name == **name) {
            "is given twice"
        } else {
            issuers.push(trust(Issuer::Custom, name, url)?);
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

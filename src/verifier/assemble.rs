//! Checks the builder's settings and turns them into a verifier.

use std::{sync::Arc, time::Duration};

use super::{
    Inner, Verifier, VerifierBuilder,
    builder::Setting,
    cache::TokenCache,
    forgeries::ForgeryMeter,
    rules::{self, Audiences, Rules, TrustedIssuer},
    signers::{Signer, signers},
};
use crate::{claims::Scope, crypto, error::ConfigError, issuer::Issuer};

pub(super) fn verifier(settings: VerifierBuilder) -> Result<Verifier, ConfigError> {
    if !crypto::HAS_PROVIDER {
        let problem = "enable `aws-lc-rs` or `ring` on tower-web3auth, to check signatures";
        return Err(ConfigError::new("features", problem));
    }
    let client_ids = settings.client_ids.iter().map(|id| client_id(id));
    let client_ids: Vec<&str> = client_ids.collect::<Result<_, _>>()?;
    if settings.max_token_age == Some(Duration::ZERO) {
        return Err(ConfigError::new("max_token_age", "must be above zero"));
    }
    let trust = |(signer, Signer { issuer, name, keys })| TrustedIssuer {
        audiences: audiences(&settings, (issuer, &name, signer), &client_ids),
        name,
        keys,
    };
    let issuers: Vec<_> = signers(&settings)?
        .into_iter()
        .enumerate()
        .map(trust)
        .collect();
    let names: Vec<&str> = issuers.iter().map(|trusted| &*trusted.name).collect();
    let rules = Rules {
        issuer_names: rules::list(&names),
        wallet_logins: wallet_logins(&settings, &issuers)?,
        issuers,
        clock: settings.clock,
        clock_skew: settings.clock_skew,
        max_token_age: settings.max_token_age,
    };
    Ok(Verifier(Arc::new(Inner {
        rules,
        cache: TokenCache::new(settings.cache_bytes),
        forgeries: ForgeryMeter::new(),
        _companion: settings.companion,
    })))
}

fn client_id(text: &str) -> Result<&str, ConfigError> {
    let id = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    if id.is_empty() {
        let problem = "is empty; copy the client id from the Web3Auth dashboard";
        return Err(ConfigError::new("client_id", problem));
    }
    Ok(id)
}

fn audiences(
    settings: &VerifierBuilder,
    (issuer, issuer_name, signer): (Issuer, &Arc<str>, usize),
    names: &[impl AsRef<str>],
) -> Audiences {
    let scope = |audience: &str| Scope {
        issuer,
        issuer_name: Arc::clone(issuer_name),
        audience: audience.into(),
        signer,
        threshold_keys: settings.threshold_keys,
        max_token_age: settings.max_token_age,
        clock: settings.clock.clone(),
    };
    Audiences {
        issuer,
        scopes: names
            .iter()
            .map(|name| scope(name.as_ref()).into())
            .collect(),
        listed: rules::list(names),
    }
}

fn wallet_logins(
    settings: &VerifierBuilder,
    issuers: &[TrustedIssuer],
) -> Result<Option<Audiences>, ConfigError> {
    let Some(first) = settings.wallet_login_hosts.first() else {
        return Ok(None);
    };
    let mut issuers = issuers.iter();
    let signer = issuers.position(|trusted| trusted.audiences.issuer == Issuer::External);
    let signer = signer.ok_or(first.error(
        "needs the keys of Issuer::External, which without_issuer or a verification key leaves out",
    ))?;
    let read = |host: &Setting| {
        // Browsers report host names in lower case.
        let name = host.text.trim().to_ascii_lowercase();
        let is_host_byte = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        if name.is_empty() || !name.bytes().all(is_host_byte) {
            return Err(host.error(
                "takes a host name such as app.example.com, with no scheme, port, path or wildcard",
            ));
        }
        Ok(name)
    };
    let hosts = settings.wallet_login_hosts.iter().map(read);
    let hosts: Vec<String> = hosts.collect::<Result<_, _>>()?;
    // Each token brings its own `iss`.
    let issuer = (Issuer::WalletLogin, &Arc::default(), signer);
    Ok(Some(audiences(settings, issuer, &hosts)))
}

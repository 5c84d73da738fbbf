//! Checks the builder's settings and turns them into a verifier.

use std::{sync::Arc, time::Duration};

use super::{
    builder::{Setting, VerifierBuilder},
    issuers::{IssuerKeys, keys_by_issuer},
};
use crate::{
    claims::Provenance,
    crypto,
    error::ConfigError,
    issuer::Issuer,
    padding::unpadded,
    verifier::{
        Verifier,
        requirements::{self, Audiences, Requirements, TrustedIssuer},
    },
};

impl VerifierBuilder {
    /// Makes the verifier. This needs no runtime and does no I/O.
    ///
    /// # Errors
    ///
    /// The first setting that cannot work, such as a blank client id, an unreadable key, an
    /// insecure URL or a zero duration.
    pub fn build(self) -> Result<Verifier, ConfigError> {
        if !crypto::HAS_PROVIDER {
            let problem = "enable `aws-lc-rs` or `ring` on tower-web3auth, to check signatures";
            return Err(ConfigError::new("features", problem));
        }
        let client_ids: Vec<&str> = self.client_ids.iter().map(|id| unpadded(id)).collect();
        if client_ids.contains(&"") {
            let problem = "is empty; copy the client id from the Web3Auth dashboard";
            return Err(ConfigError::new("client_id", problem));
        }
        if self.max_token_age == Some(Duration::ZERO) {
            return Err(ConfigError::new("max_token_age", "must be above zero"));
        }
        let trust = |trusted: IssuerKeys| TrustedIssuer {
            audiences: audiences(&self, &trusted, &client_ids),
            name: trusted.name,
            keys: trusted.keys,
        };
        let issuers: Vec<_> = keys_by_issuer(&self)?.into_iter().map(trust).collect();
        let names: Vec<&str> = issuers.iter().map(|trusted| &*trusted.name).collect();
        let requirements = Requirements {
            issuer_names: requirements::list(&names),
            wallet_logins: wallet_logins(&self, &issuers)?,
            issuers,
            clock: self.clock,
            clock_skew: self.clock_skew,
            max_token_age: self.max_token_age,
        };
        Ok(Verifier::new(
            requirements,
            self.cache_bytes,
            self.companion,
        ))
    }
}

fn audiences(
    settings: &VerifierBuilder,
    trusted: &IssuerKeys,
    names: &[impl AsRef<str>],
) -> Audiences {
    let provenance = |audience: &str| Provenance {
        issuer: trusted.issuer,
        issuer_name: Arc::clone(&trusted.name),
        audience: audience.into(),
        keys: Arc::clone(&trusted.keys),
        threshold_keys: settings.threshold_keys,
        max_token_age: settings.max_token_age,
        clock: settings.clock.clone(),
    };
    Audiences {
        issuer: trusted.issuer,
        provenances: names
            .iter()
            .map(|name| provenance(name.as_ref()).into())
            .collect(),
        listed: requirements::list(names),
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
    let external = issuers.find(|trusted| trusted.audiences.issuer == Issuer::External);
    let external = external.ok_or(first.error(
        "needs the keys of Issuer::External, which without_issuer, WEB3AUTH_ISSUERS or a verification key leaves out",
    ))?;
    let read = |host: &Setting| {
        // Browsers report host names in lower case.
        let name = host.text.to_ascii_lowercase();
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
    let trusted = IssuerKeys {
        issuer: Issuer::WalletLogin,
        // Each token brings its own `iss`.
        name: Arc::default(),
        keys: Arc::clone(&external.keys),
    };
    Ok(Some(audiences(settings, &trusted, &hosts)))
}

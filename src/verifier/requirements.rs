//! The checks that need no key: issuer, audience and times.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use crate::{
    claims::Provenance,
    clock::Clock,
    error::{Cause, Excerpt, IssuerHint},
    issuer::{Issuer, VENDOR_ISSUERS},
    keys::source::KeySource,
    token::{Times, Token, UnverifiedClaims},
};

const MAX_WALLET_NAME_BYTES: usize = 64;

const SINGLE_FACTOR_AUTH: &str = "https://authjs.web3auth.io/jwks";

pub(crate) struct Requirements {
    pub(crate) issuers: Vec<TrustedIssuer>,
    pub(crate) issuer_names: Arc<str>,
    pub(crate) wallet_logins: Option<Audiences>,
    pub(crate) clock: Clock,
    pub(crate) clock_skew: Duration,
    pub(crate) max_token_age: Option<Duration>,
}

pub(crate) struct TrustedIssuer {
    pub(crate) name: Arc<str>,
    pub(crate) audiences: Audiences,
    pub(crate) keys: Arc<KeySource>,
}

/// The audiences for which an issuer's tokens are accepted.
pub(crate) struct Audiences {
    pub(crate) issuer: Issuer,
    pub(crate) provenances: Vec<Arc<Provenance>>,
    pub(crate) listed: Arc<str>,
}

/// Accepted values, as an error lists them.
pub(crate) fn list(names: &[impl AsRef<str>]) -> Arc<str> {
    const MAX_LISTED: usize = 5;
    let shown = names.iter().take(MAX_LISTED);
    let mut listed: Vec<String> = shown
        .map(|name| Excerpt::new(name.as_ref()).to_string())
        .collect();
    if names.len() > MAX_LISTED {
        listed.push(format!("{} more", names.len() - MAX_LISTED));
    }
    listed.join(" or ").into()
}

impl Requirements {
    /// What it returns holds only once the signature has been checked too.
    pub(crate) fn check(
        &self,
        token: &Token<'_>,
        claims: &UnverifiedClaims<'_>,
        now: SystemTime,
    ) -> Result<Arc<Provenance>, Cause> {
        let audiences = self.check_issuer(&claims.issuer)?;
        // The application knows what kind of token an issuer of its own gives out.
        if audiences.issuer != Issuer::Custom {
            token.check_kind()?;
        }
        let is_named = |provenance: &&Arc<Provenance>| {
            claims.audiences.iter().any(|a| **a == *provenance.audience)
        };
        let Some(provenance) = audiences.provenances.iter().find(is_named) else {
            return Err(Cause::WrongAudience {
                found: Excerpt::new(&claims.audiences.join(", ")),
                expected: Arc::clone(&audiences.listed),
            });
        };
        self.check_times(&claims.times, now)?;
        Ok(match provenance.issuer {
            Issuer::WalletLogin => Arc::new(Provenance {
                issuer_name: (*claims.issuer).into(),
                ..Provenance::clone(provenance)
            }),
            _ => Arc::clone(provenance),
        })
    }

    pub(crate) fn check_times(&self, times: &Times, now: SystemTime) -> Result<(), Cause> {
        let now = now.duration_since(UNIX_EPOCH).unwrap_or_default();
        if let Some(ago) = now.checked_sub(times.expires_at()) {
            return Err(Cause::Expired { ago });
        }
        let issued_at = times.issued_at();
        let starts_at = issued_at.max(times.not_before().unwrap_or_default());
        let ahead = starts_at.saturating_sub(now);
        if ahead > self.clock_skew {
            return Err(Cause::NotYetValid { ahead });
        }
        let age = now.saturating_sub(issued_at);
        if let Some(limit) = self.max_token_age.filter(|&limit| age > limit) {
            return Err(Cause::TooOld { age, limit });
        }
        Ok(())
    }

    fn check_issuer(&self, name: &str) -> Result<&Audiences, Cause> {
        if let Some(trusted) = self.issuers.iter().find(|trusted| *trusted.name == *name) {
            return Ok(&trusted.audiences);
        }
        let hint = match &self.wallet_logins {
            Some(hosts) if is_wallet_name(name) => return Ok(hosts),
            None if is_wallet_name(name) => Some(IssuerHint::WalletName),
            _ if VENDOR_ISSUERS.iter().any(|v| v.name == name) => Some(IssuerHint::LeftOut),
            _ if name == SINGLE_FACTOR_AUTH => Some(IssuerHint::SingleFactorAuth),
            _ => None,
        };
        Err(Cause::UntrustedIssuer {
            found: Excerpt::new(name),
            expected: Arc::clone(&self.issuer_names),
            hint,
        })
    }
}

/// The browser picks this name freely, so nothing that resembles a URL or the vendor may pass.
fn is_wallet_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b" -_.()".contains(&byte);
    (1..=MAX_WALLET_NAME_BYTES).contains(&name.len())
        && name.bytes().all(is_plain)
        && !name.to_ascii_lowercase().contains("web3auth")
}

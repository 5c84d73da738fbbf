//! The checks that need no key: issuer, audience and times.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::{
    claims::Grant,
    clock::Clock,
    error::{Cause, Excerpt, IssuerHint},
    issuer::{Issuer, VENDOR_ISSUERS},
    keys::source::KeySource,
    token::{RegisteredClaims, Times, Token},
};

const MAX_WALLET_NAME_BYTES: usize = 64;

const SINGLE_FACTOR_AUTH: &str = "https://authjs.web3auth.io/jwks";

pub(super) struct Rules {
    pub(super) issuers: Vec<TrustedIssuer>,
    pub(super) issuer_names: Names,
    pub(super) client_ids: Names,
    pub(super) wallet_logins: Option<WalletLogins>,
    pub(super) threshold_keys: bool,
    pub(super) clock: Clock,
    pub(super) clock_skew: Duration,
    pub(super) max_token_age: Option<Duration>,
}

pub(super) struct TrustedIssuer {
    pub(super) issuer: Issuer,
    pub(super) name: Arc<str>,
    pub(super) keys: KeySource,
}

pub(super) struct WalletLogins {
    pub(super) hosts: Names,
    /// Where in `issuers` the external issuer is, whose keys sign these too.
    pub(super) signer: usize,
}

/// Accepted values, and how an error lists them.
pub(super) struct Names {
    names: Vec<Arc<str>>,
    listed: Arc<str>,
}

impl Names {
    pub(super) fn new(names: Vec<String>) -> Self {
        const MAX_LISTED: usize = 5;
        let shown = names.iter().take(MAX_LISTED);
        let mut listed: Vec<String> = shown.map(|name| Excerpt::new(name).to_string()).collect();
        if names.len() > MAX_LISTED {
            listed.push(format!("{} more", names.len() - MAX_LISTED));
        }
        Self {
            listed: listed.join(" or ").into(),
            names: names.into_iter().map(Arc::from).collect(),
        }
    }
}

impl Rules {
    /// What the token would be good for, and which of the `issuers` must have signed it.
    pub(super) fn check(
        &self,
        token: &Token<'_>,
        claims: RegisteredClaims<'_>,
        now: SystemTime,
    ) -> Result<(Grant, usize), Cause> {
        let (issuer, issuer_name, audiences, signer) = self.check_issuer(&claims.issuer)?;
        // The application knows what kind of token an issuer of its own gives out.
        if issuer != Issuer::Custom {
            token.check_kind()?;
        }
        let is_named = |name: &&Arc<str>| claims.audiences.iter().any(|found| **found == ***name);
        let Some(audience) = audiences.names.iter().find(is_named) else {
            return Err(Cause::WrongAudience {
                found: Excerpt::new(&claims.audiences.join(", ")),
                expected: Arc::clone(&audiences.listed),
            });
        };
        self.check_times(&claims.times, now)?;
        let grant = Grant {
            issuer,
            issuer_name,
            audience: Arc::clone(audience),
            times: claims.times,
            threshold_keys: self.threshold_keys,
        };
        Ok((grant, signer))
    }

    pub(super) fn check_times(&self, times: &Times, now: SystemTime) -> Result<(), Cause> {
        if now >= times.expires_at {
            let ago = now.duration_since(times.expires_at).unwrap_or_default();
            return Err(Cause::Expired { ago });
        }
        let starts_at = times
            .issued_at
            .max(times.not_before.unwrap_or(times.issued_at));
        if starts_at > now {
            let ahead = starts_at.duration_since(now).unwrap_or_default();
            if ahead > self.clock_skew {
                return Err(Cause::NotYetValid { ahead });
            }
        }
        if let Some(limit) = self.max_token_age {
            let age = now.duration_since(times.issued_at).unwrap_or_default();
            if age > limit {
                return Err(Cause::TooOld { age, limit });
            }
        }
        Ok(())
    }

    fn check_issuer(&self, name: &str) -> Result<(Issuer, Arc<str>, &Names, usize), Cause> {
        if let Some(index) = self.issuers.iter().position(|t| *t.name == *name) {
            let trusted = &self.issuers[index];
            return Ok((
                trusted.issuer,
                Arc::clone(&trusted.name),
                &self.client_ids,
                index,
            ));
        }
        let hint = match &self.wallet_logins {
            Some(logins) if is_wallet_name(name) => {
                return Ok((
                    Issuer::WalletLogin,
                    name.into(),
                    &logins.hosts,
                    logins.signer,
                ));
            }
            None if is_wallet_name(name) => Some(IssuerHint::WalletName),
            _ if VENDOR_ISSUERS.iter().any(|v| v.name == name) => Some(IssuerHint::LeftOut),
            _ if name == SINGLE_FACTOR_AUTH => Some(IssuerHint::SingleFactorAuth),
            _ => None,
        };
        Err(Cause::UntrustedIssuer {
            found: Excerpt::new(name),
            expected: Arc::clone(&self.issuer_names.listed),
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

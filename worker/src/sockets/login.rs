//! One check of a socket's token by the app's layers.

use std::{
    panic::AssertUnwindSafe,
    time::{Duration, UNIX_EPOCH},
};

use axum::http::request::Parts;
use futures_util::FutureExt;
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Verifier, Web3AuthLayer};
use worker::{Env, Result};

use super::{handshake::Handshake, now};
use crate::{query::within, verifier};

pub(super) struct Layers {
    env: Env,
    built: Result<(Web3AuthLayer, Vec<AuthorizeLayer>)>,
}

/// What the layers have said of a token.
pub(super) struct Login {
    pub(super) claims: IdentityClaims,
    pub(super) head: Parts,
    /// One period after the check began.
    until: Duration,
}

impl Login {
    pub(super) fn holds(&self) -> bool {
        now() < self.until && !self.has_expired()
    }

    pub(super) fn has_expired(&self) -> bool {
        self.claims.valid_until() <= UNIX_EPOCH + now()
    }
}

impl Layers {
    pub(super) fn new<R: IntoIterator<Item = AuthorizeLayer>>(
        env: &Env,
        build: impl FnOnce(Verifier, &Env) -> Result<(Web3AuthLayer, R)>,
    ) -> Self {
        let built = verifier(env).and_then(|verifier| build(verifier, env));
        Self {
            env: env.clone(),
            built: built.map(|(auth, rules)| (auth, Vec::from_iter(rules))),
        }
    }

    /// The first half of a check. It may wait for keys, but makes no query.
    pub(super) async fn verify(
        &self,
        token: &str,
        handshake: &Handshake,
        period: Duration,
    ) -> Result<Login, AuthError> {
        let until = now() + period;
        let mut head = handshake.head().map_err(|_| AuthError::forbidden())?;
        head.extensions.insert(self.env.clone());
        let claims = self.built()?.0.admit(token, &mut head).await?;
        Ok(Login {
            claims,
            head,
            until,
        })
    }

    /// The second half.
    pub(super) async fn ask_rules(&self, mut login: Login) -> Result<Login, AuthError> {
        for rule in &self.built()?.1 {
            login.claims = rule.admit(&mut login.head).await?;
        }
        Ok(login)
    }

    fn built(&self) -> Result<&(Web3AuthLayer, Vec<AuthorizeLayer>), AuthError> {
        self.built.as_ref().map_err(|error| {
            tracing::error!(%error, "the sockets' layers could not be built");
            AuthError::unavailable(error.to_string())
        })
    }
}

/// Fails a check that has taken a whole period, since its answer would have run out already.
pub(super) async fn in_time(
    period: Duration,
    check: impl Future<Output = Result<Login, AuthError>>,
) -> Result<Login, AuthError> {
    let answer = within(period, AssertUnwindSafe(check).catch_unwind()).await;
    answer.and_then(Result::ok).unwrap_or_else(|| {
        tracing::error!("a socket's check panicked, or gave no answer in {period:?}");
        Err(AuthError::unavailable("the check gave no answer"))
    })
}

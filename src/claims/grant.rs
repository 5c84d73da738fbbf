//! What verifying a token established, apart from the token's own text.

use std::{sync::Arc, time::Duration};

use crate::{clock::Clock, issuer::Issuer, token::Times};

pub(crate) struct Grant {
    pub(crate) scope: Arc<Scope>,
    pub(crate) times: Times,
}

/// What all tokens of one issuer for one audience have in common.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(crate) issuer: Issuer,
    pub(crate) issuer_name: Arc<str>,
    pub(crate) audience: Arc<str>,
    /// Which of the verifier's trusted issuers has the keys for these tokens.
    pub(crate) signer: usize,
    pub(crate) threshold_keys: bool,
    pub(crate) max_token_age: Option<Duration>,
    pub(crate) clock: Clock,
}

//! What verifying a token established, apart from the token's own text.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::Wallet;
use crate::{clock::Clock, issuer::Issuer, token::Times};

/// The cache holds one for each token, so it is kept small.
pub(crate) struct Grant {
    pub(crate) scope: Arc<Scope>,
    pub(crate) times: Times,
    /// The first wallet that a handler asked for, so that later requests need not derive it.
    pub(super) first_wallet: OnceLock<Wallet>,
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

impl Grant {
    pub(crate) const USUAL_HEAP_BYTES: usize = allocated(size_of::<Self>());

    pub(crate) fn new(scope: Arc<Scope>, times: Times) -> Self {
        let first_wallet = OnceLock::new();
        Self {
            scope,
            times,
            first_wallet,
        }
    }

    /// A wallet login has a scope of its own, for its `iss`.
    pub(crate) fn heap_bytes(&self) -> usize {
        let own_scope = match self.scope.issuer {
            Issuer::WalletLogin => {
                allocated(size_of::<Scope>()) + allocated(self.scope.issuer_name.len())
            }
            _ => 0,
        };
        Self::USUAL_HEAP_BYTES + own_scope
    }
}

/// A block's size with an `Arc`'s two counts, an allocator's header, and its rounding.
pub(super) const fn allocated(bytes: usize) -> usize {
    (bytes + 24).next_multiple_of(16)
}

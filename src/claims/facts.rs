//! What verifying a token established, apart from the token's own text.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use crate::{clock::Clock, issuer::Issuer, token::Times, wallet::Wallet};

/// The cache holds one for each token, so it is kept small.
pub(crate) struct TokenFacts {
    pub(crate) provenance: Arc<Provenance>,
    pub(crate) times: Times,
    /// The first wallet that a handler asked for, so that later requests need not derive it.
    pub(super) first_wallet: OnceLock<Wallet>,
}

/// What all tokens of one issuer for one audience have in common.
#[derive(Clone)]
pub(crate) struct Provenance {
    pub(crate) issuer: Issuer,
    pub(crate) issuer_name: Arc<str>,
    pub(crate) audience: Arc<str>,
    /// Which of the verifier's trusted issuers has the keys for these tokens.
    pub(crate) issuer_index: usize,
    pub(crate) threshold_keys: bool,
    pub(crate) max_token_age: Option<Duration>,
    pub(crate) clock: Clock,
}

impl TokenFacts {
    pub(crate) const USUAL_HEAP_BYTES: usize = allocated(size_of::<Self>());

    pub(crate) fn new(provenance: Arc<Provenance>, times: Times) -> Self {
        let first_wallet = OnceLock::new();
        Self {
            provenance,
            times,
            first_wallet,
        }
    }

    /// A wallet login has a provenance of its own, for its `iss`.
    pub(crate) fn heap_bytes(&self) -> usize {
        let own_provenance = match self.provenance.issuer {
            Issuer::WalletLogin => {
                allocated(size_of::<Provenance>()) + allocated(self.provenance.issuer_name.len())
            }
            _ => 0,
        };
        Self::USUAL_HEAP_BYTES + own_provenance
    }
}

/// A block's size with an `Arc`'s two counts, an allocator's header, and its rounding.
pub(super) const fn allocated(bytes: usize) -> usize {
    (bytes + 24).next_multiple_of(16)
}

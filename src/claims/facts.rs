//! What verifying a token established, apart from the token's own text.

use std::{ops::Range, sync::Arc, time::Duration};

use super::listing::WalletMemo;
use crate::{clock::Clock, issuer::Issuer, token::Times};

/// The cache holds one for each token, so it is kept small.
pub(crate) struct TokenFacts {
    pub(crate) provenance: Arc<Provenance>,
    pub(crate) times: Times,
    pub(super) wallets: WalletMemo,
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

    pub(crate) fn new(provenance: Arc<Provenance>, times: Times, wallets: Range<u16>) -> Self {
        Self {
            provenance,
            times,
            wallets: WalletMemo::new(wallets),
        }
    }

    /// Each wallet login has its own `iss`, and so shares no provenance with other tokens.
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

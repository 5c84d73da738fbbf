//! What verifying a token established, apart from the token's own text.

use std::{ops::Range, panic::RefUnwindSafe, sync::Arc, time::Duration};

use super::listing::WalletMemo;
use crate::{
    clock::Clock,
    error::{Cause, Excerpt},
    issuer::Issuer,
    keys::{read::key::Key, source::KeySource},
    token::Times,
};

/// The cache holds one for each token, so it is kept small.
pub(crate) struct TokenFacts {
    pub(crate) provenance: Arc<Provenance>,
    pub(crate) times: Times,
    /// The key that verified the signature.
    pub(crate) key: Arc<Key>,
    pub(super) wallets: WalletMemo,
}

/// Claims only read the keys, which are replaced whole.
impl RefUnwindSafe for TokenFacts {}

/// What all tokens of one issuer for one audience have in common.
#[derive(Clone)]
pub(crate) struct Provenance {
    pub(crate) issuer: Issuer,
    pub(crate) issuer_name: Arc<str>,
    pub(crate) audience: Arc<str>,
    pub(crate) keys: Arc<KeySource>,
    pub(crate) threshold_keys: bool,
    pub(crate) max_token_age: Option<Duration>,
    pub(crate) clock: Clock,
}

impl TokenFacts {
    pub(crate) const USUAL_HEAP_BYTES: usize = allocated(size_of::<Self>());

    pub(crate) fn new(
        provenance: Arc<Provenance>,
        times: Times,
        key: Arc<Key>,
        wallets: Range<u16>,
    ) -> Self {
        Self {
            provenance,
            times,
            key,
            wallets: WalletMemo::new(wallets),
        }
    }

    /// Whether the token's key is still trusted, after whatever fetch it takes to know.
    pub(crate) async fn check_key_again(&self) -> Result<(), Cause> {
        let (source, kid) = (&self.provenance.keys, self.key.kid.as_deref());
        // Asking by name fetches again, in case a cache on the way gave an older set.
        for name in [None, kid] {
            match source.wait_for(name).await {
                Ok(set) if set.keys.iter().any(|key| key.point == self.key.point) => return Ok(()),
                Err(cause) if !source.has_withdrawn(&self.key) => return Err(cause),
                _ => {}
            }
        }
        let kid = Excerpt::new(kid.unwrap_or_default());
        Err(Cause::UnknownKey { kid })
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

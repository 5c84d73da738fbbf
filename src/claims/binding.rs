//! Which wallets a login holds.

use super::{IdentityClaims, listing::Listing};
use crate::{
    error::WalletError,
    wallet::{
        Address, AnyCase as _, Curve, EvmAddress, PublicKey, SolanaAddress, Wallet, WalletKind,
        entry::{Entry, WalletId},
    },
};

/// # Wallet binding
impl IdentityClaims {
    /// Requires that the user holds the EVM, Solana or Starknet address in `text`, and returns that
    /// wallet. Any of the [`wallets`](Self::wallets) passes, including a linked one, so check its
    /// [`kind`](Wallet::kind) if you need an app key.
    ///
    /// The text is trimmed. Hex may be in any case, even one that is not its checksum, and with or
    /// without `0x`. So one wallet has many spellings: store and compare the returned
    /// [`Wallet::address`], never the text.
    ///
    /// # Errors
    ///
    /// `malformed_wallet` if the text is no address, and `wallet_not_owned` if it is not the
    /// user's.
    pub fn require_address(&self, text: &str) -> Result<&Wallet, WalletError> {
        self.require_wallet(Address::parse_any_case(text)?)
    }

    pub(super) fn require_wallet(&self, address: Address) -> Result<&Wallet, WalletError> {
        let mut candidates = self.wallets_of(|entry| entry.id.may_have(address));
        let found = candidates.find(|wallet| wallet.address() == address);
        found.ok_or_else(|| self.not_owned())
    }

    #[cold]
    fn not_owned(&self) -> WalletError {
        let listing = self.listing();
        WalletError::not_owned(if listing.has_unreadable {
            Some("the token has a wallet entry that cannot be read")
        } else {
            listing
                .entries
                .is_empty()
                .then_some("the token lists no wallet that binds")
        })
    }

    /// Requires that the user holds the public key in `text`: secp256k1 as 33, 64 or 65 bytes of
    /// hex, or ed25519 as 32 bytes of hex or base58. The whole key is compared, and not only its x
    /// coordinate.
    ///
    /// # Errors
    ///
    /// `malformed_wallet` if the text is no key or is off its curve, and `wallet_not_owned` if it
    /// is not the user's.
    pub fn require_public_key(&self, text: &str) -> Result<&Wallet, WalletError> {
        let key = PublicKey::parse(text)?;
        match self
            .wallets_of(|entry| entry.id == WalletId::Key(key))
            .next()
        {
            Some(wallet) => Ok(wallet),
            // The token's keys are known to be on their curves, so only a miss pays for the check.
            None => key.address().and(Err(self.not_owned())),
        }
    }

    /// The value to key a user by in your database.
    ///
    /// It is the address of the secp256k1 [app key](WalletKind::AppKey), or else of the ed25519 app
    /// key. For a login that has no app key, it is the first external wallet in the token.
    ///
    /// It is `None` if the token has none of those. It is also `None` if the token has app keys and
    /// none of them can be read. Any external wallet in such a token is a linked one, which another
    /// user's token may list too.
    ///
    /// Linking a wallet or allowing threshold keys does not change it. Neither should a move from
    /// SDK v10 to v11, though no pair of tokens has been seen to show that.
    ///
    /// The `curve` option of older SDKs is reported to make a token list one app key alone. A user
    /// who logs in with only the ed25519 key then has a second account. The order of linked wallets
    /// is unknown, so a token with several addresses and no app key may not always give the same one.
    pub fn account(&self) -> Option<Address> {
        let by_preference = [
            (WalletKind::AppKey, Some(Curve::Secp256k1)),
            (WalletKind::AppKey, Some(Curve::Ed25519)),
            (WalletKind::Address, None),
        ];
        let first = |wanted| {
            self.wallets_of(move |e| (e.kind, e.id.curve()) == wanted)
                .next()
        };
        let wallet = by_preference.into_iter().find_map(first)?;
        let is_linked = wallet.kind() == WalletKind::Address && self.listing().has_app_key;
        (!is_linked).then(|| wallet.address())
    }

    /// The addresses that stand for this user alone: those of the [app keys](WalletKind::AppKey),
    /// or the [`account`](Self::account) if there are none. Each comes once.
    ///
    /// Store a logout under these. All the app keys count, since one user's tokens can list
    /// different ones. A linked wallet never does: it may be another user's account, and either
    /// user could then log the other out.
    pub fn own_addresses(&self) -> impl Iterator<Item = Address> + use<> {
        let mut own = Vec::new();
        for key in self.wallets_of(|entry| entry.kind == WalletKind::AppKey) {
            if !own.contains(&key.address()) {
                own.push(key.address());
            }
        }
        if own.is_empty() {
            own.extend(self.account());
        }
        own.into_iter()
    }

    /// The user's EVM address, even when the token holds only keys.
    ///
    /// It is that of the user's own key: the threshold key if [those are
    /// allowed](crate::VerifierBuilder::allow_threshold_keys), or else the app key. Only a token
    /// with no such key gives an external wallet. Key users by [`account`](Self::account), and check
    /// bans against all the [`wallets`](Self::wallets).
    pub fn evm_address(&self) -> Option<EvmAddress> {
        self.main_addresses(Curve::Secp256k1)
            .find_map(|address| match address {
                Address::Evm(address) => Some(address),
                _ => None,
            })
    }

    /// The user's Solana address, chosen as [`evm_address`](Self::evm_address) is.
    pub fn solana_address(&self) -> Option<SolanaAddress> {
        self.main_addresses(Curve::Ed25519)
            .find_map(|address| match address {
                Address::Solana(address) => Some(address),
                _ => None,
            })
    }

    /// The wallets that the user holds, in the token's order. These are exactly the ones that
    /// [`require_address`](Self::require_address) accepts.
    ///
    /// Check a ban against all of them, but store a logout only under the
    /// [`own_addresses`](Self::own_addresses).
    ///
    /// The order of linked wallets is unknown, so give a position no meaning.
    ///
    /// Unreadable entries are left out, as are threshold keys unless they are allowed, and all keys
    /// from an issuer that vouches for addresses only. Addresses are derived on the first call and
    /// shared by every clone.
    pub fn wallets(&self) -> &[Wallet] {
        let derive = || self.wallets_of(|_| true).cloned().collect();
        self.shared.wallets.get_or_init(derive)
    }

    pub(super) fn listing(&self) -> &Listing {
        let memo = &self.facts().wallets;
        let read = || memo.listing(self.token(), |kind| self.binds(kind));
        self.shared.listing.get_or_init(read)
    }

    /// The wallets of the entries that are `wanted`, each derived only when it is reached.
    fn wallets_of(&self, wanted: impl Fn(&Entry) -> bool) -> impl Iterator<Item = &Wallet> {
        let entries = &*self.listing().entries;
        let chosen = (0..entries.len()).filter(move |&index| wanted(&entries[index]));
        chosen.filter_map(move |index| {
            let derive = || self.facts().wallets.wallet(entries, index);
            entries[index].wallet.get_or_init(derive).as_ref()
        })
    }

    fn binds(&self, kind: WalletKind) -> bool {
        let keys_count = self.issuer().vouches_for_identity();
        match kind {
            WalletKind::Address => true,
            WalletKind::AppKey => keys_count,
            WalletKind::ThresholdKey => keys_count && self.provenance().threshold_keys,
        }
    }

    /// The addresses of the keys on `curve`, and then the address entries of any chain.
    fn main_addresses(&self, curve: Curve) -> impl Iterator<Item = Address> {
        let by_preference = [
            WalletKind::ThresholdKey,
            WalletKind::AppKey,
            WalletKind::Address,
        ];
        by_preference.into_iter().flat_map(move |kind| {
            let wanted = move |e: &Entry| e.kind == kind && e.id.curve().is_none_or(|c| c == curve);
            self.wallets_of(wanted).map(Wallet::address)
        })
    }
}

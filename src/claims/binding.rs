//! Which wallets a login holds.

use super::{
    Address, Curve, EvmAddress, IdentityClaims, SolanaAddress, Wallet, WalletKind,
    public_key::PublicKey,
};
use crate::{error::WalletError, json};

/// # Wallet binding
impl IdentityClaims {
    /// Requires that the user holds the EVM, Solana or Starknet address in `text`, either as an
    /// address entry of the token or as the address of one of its keys.
    ///
    /// The text is trimmed. Hex may be in either case, with or without `0x`. So one wallet has
    /// many spellings: store and compare the returned [`Wallet::address`], never the text.
    ///
    /// # Errors
    ///
    /// `malformed_wallet` if the text is no address, and `wallet_not_owned` if it is not the
    /// user's.
    pub fn require_address(&self, text: &str) -> Result<&Wallet, WalletError> {
        self.require_wallet(text.parse()?)
    }

    pub(super) fn require_wallet(&self, address: Address) -> Result<&Wallet, WalletError> {
        self.wallets()
            .iter()
            .find(|wallet| wallet.address() == address)
            .ok_or_else(WalletError::not_owned)
    }

    /// Requires that the user holds the public key in `text`: secp256k1 as 33, 64 or 65 bytes of
    /// hex, or ed25519 as 32 bytes of hex or base58. Whole points are compared.
    ///
    /// # Errors
    ///
    /// `malformed_wallet` if the text is no key or is off its curve, and `wallet_not_owned` if it
    /// is not the user's.
    pub fn require_public_key(&self, text: &str) -> Result<&Wallet, WalletError> {
        let key = PublicKey::parse(text)?;
        match self.wallets().iter().find(|wallet| wallet.key == Some(key)) {
            Some(wallet) => Ok(wallet),
            // The token's keys are known to be on their curves, so only a miss pays for the check.
            None => key.address().and(Err(WalletError::not_owned())),
        }
    }

    /// The one value to key a user by: the address of the secp256k1 app key, or else of the ed25519
    /// app key, or else the first address entry. `None` if the token has none of them.
    ///
    /// Linking a wallet or allowing threshold keys does not change it. Neither should a move from
    /// SDK v10 to v11, though no pair of tokens has been seen to show that.
    pub fn account(&self) -> Option<Address> {
        let by_preference = [
            (WalletKind::AppKey, Some(Curve::Secp256k1)),
            (WalletKind::AppKey, Some(Curve::Ed25519)),
            (WalletKind::Address, None),
        ];
        let find = |wanted| {
            self.wallets()
                .iter()
                .find(|w| (w.kind(), w.curve()) == wanted)
        };
        by_preference
            .into_iter()
            .find_map(find)
            .map(Wallet::address)
    }

    /// The user's EVM address, even when the token holds only keys.
    ///
    /// An address entry comes first, then a threshold key if
    /// [those are allowed](crate::VerifierBuilder::allow_threshold_keys), then the app key.
    /// So it can change if the user's tokens gain an entry: key users by
    /// [`account`](Self::account), and check a deny list against all the [`wallets`](Self::wallets).
    pub fn evm_address(&self) -> Option<EvmAddress> {
        self.main_addresses().find_map(|address| match address {
            Address::Evm(address) => Some(address),
            _ => None,
        })
    }

    /// The user's Solana address, chosen as [`evm_address`](Self::evm_address) is.
    pub fn solana_address(&self) -> Option<SolanaAddress> {
        self.main_addresses().find_map(|address| match address {
            Address::Solana(address) => Some(address),
            _ => None,
        })
    }

    /// The wallets that bind, in the token's order.
    ///
    /// Unreadable entries are left out, as are threshold keys unless they are allowed, and all keys
    /// from an issuer that vouches for addresses only. Addresses are derived on the first call and
    /// shared by every clone.
    pub fn wallets(&self) -> &[Wallet] {
        let read_all = |json: &str| {
            let read = |entry| Wallet::read(entry, |kind| self.binds(kind));
            Some(json::items(json)?.filter_map(read).collect())
        };
        let derive = || self.read_raw("wallets", read_all).unwrap_or_default();
        self.0.wallets.get_or_init(derive)
    }

    fn binds(&self, kind: WalletKind) -> bool {
        let keys_count = self.issuer().vouches_for_identity();
        match kind {
            WalletKind::Address => true,
            WalletKind::AppKey => keys_count,
            WalletKind::ThresholdKey => keys_count && self.scope().threshold_keys,
        }
    }

    fn main_addresses(&self) -> impl Iterator<Item = Address> {
        let by_preference = [
            WalletKind::Address,
            WalletKind::ThresholdKey,
            WalletKind::AppKey,
        ];
        by_preference.into_iter().flat_map(|kind| {
            let of_kind = self.wallets().iter().filter(move |w| w.kind() == kind);
            of_kind.map(Wallet::address)
        })
    }
}

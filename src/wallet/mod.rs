//! Wallets, their keys and their addresses. Nothing here knows of logins.

mod address;
mod encoding;
pub(crate) mod entry;
mod public_key;

use std::fmt;

pub use address::{Address, EvmAddress, SolanaAddress, StarknetAddress};
use entry::WalletId;
pub use public_key::Curve;
pub(crate) use public_key::PublicKey;
use serde::Serialize;

/// A wallet that the token's issuer says the user holds.
///
/// `Debug` leaves out the key and the address, which identify a person.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Wallet {
    kind: WalletKind,
    address: Address,
    key: Option<PublicKey>,
}

/// How a token names a wallet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WalletKind {
    /// By the key that Web3Auth derives for this user in this project: `web3auth_app_key`.
    AppKey,
    /// By the key that the SDK's `useSFAKey` option signs with: `web3auth_threshold_key`.
    ThresholdKey,
    /// By its address alone, as for an external wallet.
    Address,
}

impl Wallet {
    /// How the token names this wallet.
    pub fn kind(&self) -> WalletKind {
        self.kind
    }

    /// The address: as given, or the EVM address of a secp256k1 key, or the Solana address of an
    /// ed25519 key.
    pub fn address(&self) -> Address {
        self.address
    }

    /// The key, if the token gives one: 33 bytes of compressed secp256k1, or 32 of ed25519.
    pub fn public_key(&self) -> Option<&[u8]> {
        self.key.as_ref().map(PublicKey::as_bytes)
    }

    /// The key's curve, if the token gives a key.
    pub fn curve(&self) -> Option<Curve> {
        self.key.as_ref().map(PublicKey::curve)
    }

    /// `address` must be that of `id`.
    pub(crate) fn new(kind: WalletKind, id: WalletId, address: Address) -> Self {
        let key = match id {
            WalletId::Address(_) => None,
            WalletId::Key(key) => Some(key),
        };
        Self { kind, address, key }
    }
}

impl fmt::Debug for Wallet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wallet")
            .field("kind", &self.kind)
            .field("curve", &self.curve())
            .finish_non_exhaustive()
    }
}

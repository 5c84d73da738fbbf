//! Wallets, their keys and their addresses. Nothing here knows of logins.

mod address;
mod encoding;
pub(crate) mod entry;
mod public_key;

use std::fmt;

pub use address::{Address, EvmAddress, SolanaAddress, StarknetAddress};
use entry::Name;
pub use public_key::Curve;
pub(crate) use public_key::PublicKey;
use serde::Serialize;

/// A wallet that the token's issuer says the user holds.
///
/// `Debug` leaves out the key and the address, which identify a person.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Wallet {
    kind: WalletKind,
    parts: Parts,
}

/// Smaller than an address beside an optional key, since the cache holds one for each token.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Parts {
    Address(Address),
    Evm(EvmAddress, PublicKey),
    Solana([u8; 32]),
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
        match self.parts {
            Parts::Address(address) => address,
            Parts::Evm(address, _) => address.into(),
            Parts::Solana(key) => Address::Solana(key.into()),
        }
    }

    /// The key, if the token gives one: 33 bytes of compressed secp256k1, or 32 of ed25519.
    pub fn public_key(&self) -> Option<&[u8]> {
        match &self.parts {
            Parts::Address(_) => None,
            Parts::Evm(_, key) => Some(key.as_bytes()),
            Parts::Solana(key) => Some(key),
        }
    }

    /// The key's curve, if the token gives a key.
    pub fn curve(&self) -> Option<Curve> {
        self.name().curve()
    }

    /// `None` for a key that is off its curve.
    pub(crate) fn derive(kind: WalletKind, name: Name) -> Option<Self> {
        let (address, key) = match name {
            Name::Address(address) => (address, None),
            Name::Key(key) => (key.address().ok()?, Some(key)),
        };
        let parts = match (address, key) {
            (Address::Evm(address), Some(key)) => Parts::Evm(address, key),
            (_, Some(PublicKey::Ed25519(key))) => Parts::Solana(key),
            (address, _) => Parts::Address(address),
        };
        Some(Self { kind, parts })
    }

    pub(crate) fn name(&self) -> Name {
        match self.parts {
            Parts::Address(address) => Name::Address(address),
            Parts::Evm(_, key) => Name::Key(key),
            Parts::Solana(key) => Name::Key(PublicKey::Ed25519(key)),
        }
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

//! Wallets, their keys and their addresses. Nothing here knows of logins.

mod address;
mod encoding;
pub(crate) mod entry;
mod public_key;

use std::fmt;

pub(crate) use address::AnyCase;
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

/// The kind of a [`Wallet`], which says where it comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WalletKind {
    /// A key that Web3Auth derives for this user in this project. The token calls it
    /// `web3auth_app_key`. A social login has one on each [`Curve`].
    AppKey,
    /// The key that the SDK signs with if its `useSFAKey` option is set. The token calls it
    /// `web3auth_threshold_key`.
    ThresholdKey,
    /// An external wallet, such as MetaMask, of which the token gives only the address. The user
    /// logged in with it, or linked it to a social login. It may prove only that some site got the
    /// wallet's signature.
    Address,
}

impl Wallet {
    /// Whether this is an app key, a threshold key or an external wallet.
    pub fn kind(&self) -> WalletKind {
        self.kind
    }

    /// The wallet's address. If the token gives a key, this is the EVM address of a secp256k1 key,
    /// or the Solana address of an ed25519 key.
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

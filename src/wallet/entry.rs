//! One entry of the `wallets` claim, as the token gives it.

use std::sync::OnceLock;

use super::{Address, Curve, Wallet, WalletKind, public_key::PublicKey};
use crate::json;

/// Making a wallet of a key takes a square root on its curve, so that waits until it is asked for.
pub(crate) struct Entry {
    pub(crate) kind: WalletKind,
    pub(crate) name: Name,
    /// `None` for a key that is off its curve.
    pub(crate) wallet: OnceLock<Option<Wallet>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Name {
    Address(Address),
    Key(PublicKey),
}

impl Entry {
    /// `None` for an entry that is unreadable.
    pub(crate) fn read(json: &str) -> Option<Self> {
        let [kind, public_key, curve, address] =
            json::members(json, ["type", "public_key", "curve", "address"])?;
        let kind = match kind.json {
            None | Some("null") => None,
            Some(json) => Some(json::string(json)?),
        };
        let key = || {
            let key = PublicKey::parse(&public_key.string()?).ok()?;
            let named_curve = match &*curve.string()? {
                "secp256k1" => Curve::Secp256k1,
                "ed25519" => Curve::Ed25519,
                _ => return None,
            };
            (key.curve() == named_curve).then_some(Name::Key(key))
        };
        let by_address = |address| (WalletKind::Address, Name::Address(address));
        let (kind, name) = match kind.as_deref() {
            Some("web3auth_app_key") => (WalletKind::AppKey, key()?),
            Some("web3auth_threshold_key") => (WalletKind::ThresholdKey, key()?),
            Some("ethereum") => by_address(Address::Evm(address.string()?.parse().ok()?)),
            Some("solana") => by_address(Address::Solana(address.string()?.parse().ok()?)),
            Some("starkware") => by_address(Address::Starknet(address.string()?.parse().ok()?)),
            Some(_) => return None,
            None => by_address(address.string()?.parse().ok()?),
        };
        let wallet = OnceLock::new();
        Some(Self { kind, name, wallet })
    }
}

/// Whether an entry is meant as an app key, or is a key of a type that cannot be told.
pub(crate) fn may_be_an_app_key(json: &str) -> bool {
    json::members(json, ["type", "public_key"]).is_some_and(|[kind, public_key]| {
        match kind.string().as_deref() {
            Some("web3auth_app_key") => true,
            Some("web3auth_threshold_key") => false,
            _ => public_key.json.is_some() && Entry::read(json).is_none(),
        }
    })
}

impl Name {
    pub(crate) fn curve(self) -> Option<Curve> {
        match self {
            Self::Address(_) => None,
            Self::Key(key) => Some(key.curve()),
        }
    }

    /// The address, if it takes no work to tell. A secp256k1 key's is some EVM address.
    pub(crate) fn plain_address(self) -> Option<Address> {
        match self {
            Self::Address(address) => Some(address),
            Self::Key(PublicKey::Ed25519(bytes)) => Some(Address::Solana(bytes.into())),
            Self::Key(PublicKey::Secp256k1(_)) => None,
        }
    }
}

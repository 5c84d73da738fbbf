//! One entry of the `wallets` claim, as the token gives it.

use std::sync::OnceLock;

use super::{Address, AnyCase as _, Curve, EvmAddress, Wallet, WalletKind, public_key::PublicKey};
use crate::json;

pub(crate) struct Entry {
    pub(crate) kind: WalletKind,
    pub(crate) id: WalletId,
    /// Made on first use, since that is slow for a key. `None` for a key that is off its curve.
    pub(crate) wallet: OnceLock<Option<Wallet>>,
}

/// The address or key by which an entry names its wallet.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WalletId {
    Address(Address),
    Key(PublicKey),
}

/// An entry's `type`, which says how to parse its key or address.
#[derive(Clone, Copy)]
pub(crate) enum EntryType {
    AppKey,
    ThresholdKey,
    Evm,
    Solana,
    Starknet,
    AnyAddress,
}

impl Entry {
    /// The entry, its type, and the JSON string in it that holds its key or address. `None` for an
    /// entry that is unreadable.
    pub(crate) fn read(json: &str) -> Option<(Self, EntryType, &str)> {
        let [type_name, public_key, curve, address] =
            json::members(json, ["type", "public_key", "curve", "address"])?;
        let (entry_type, value) = match type_name.json {
            None | Some("null") => (EntryType::AnyAddress, address),
            Some(json) => match &*json::string(json)? {
                "web3auth_app_key" => (EntryType::AppKey, public_key),
                "web3auth_threshold_key" => (EntryType::ThresholdKey, public_key),
                "ethereum" => (EntryType::Evm, address),
                "solana" => (EntryType::Solana, address),
                "starkware" => (EntryType::Starknet, address),
                _ => return None,
            },
        };
        let entry = Self::from_value(entry_type, value.json?)?;
        let curve_matches = match entry.id.curve() {
            // SDK v11 may leave the curve out, and the key's length has told it already.
            _ if matches!(curve.json, None | Some("null")) => true,
            Some(Curve::Secp256k1) => curve.string()? == "secp256k1",
            Some(Curve::Ed25519) => curve.string()? == "ed25519",
            None => true,
        };
        curve_matches.then_some((entry, entry_type, value.json?))
    }

    /// `json` is the JSON string that holds the key or address.
    pub(crate) fn from_value(entry_type: EntryType, json: &str) -> Option<Self> {
        let text = json::string(json)?;
        let key = |kind| Some((kind, WalletId::Key(PublicKey::parse(&text).ok()?)));
        let address = |address| (WalletKind::Address, WalletId::Address(address));
        let (kind, id) = match entry_type {
            EntryType::AppKey => key(WalletKind::AppKey)?,
            EntryType::ThresholdKey => key(WalletKind::ThresholdKey)?,
            EntryType::Evm => address(Address::Evm(EvmAddress::parse_any_case(&text).ok()?)),
            EntryType::Solana => address(Address::Solana(text.parse().ok()?)),
            EntryType::Starknet => address(Address::Starknet(text.parse().ok()?)),
            EntryType::AnyAddress => address(Address::parse_any_case(&text).ok()?),
        };
        let wallet = OnceLock::new();
        Some(Self { kind, id, wallet })
    }
}

/// Whether an unreadable entry is meant as an app key, or is a key of an unknown type.
pub(crate) fn may_be_an_app_key(json: &str) -> bool {
    json::members(json, ["type", "public_key"]).is_some_and(|[type_name, public_key]| {
        match type_name.string().as_deref() {
            Some("web3auth_app_key") => true,
            Some("web3auth_threshold_key") => false,
            _ => public_key.json.is_some(),
        }
    })
}

impl WalletId {
    pub(crate) fn curve(&self) -> Option<Curve> {
        match self {
            Self::Address(_) => None,
            Self::Key(key) => Some(key.curve()),
        }
    }

    /// Rules out most addresses without the slow work of deriving one from a key.
    pub(crate) fn may_have(&self, address: Address) -> bool {
        match *self {
            Self::Address(own) => own == address,
            Self::Key(PublicKey::Ed25519(key)) => Address::Solana(key.into()) == address,
            Self::Key(PublicKey::Secp256k1(_)) => matches!(address, Address::Evm(_)),
        }
    }
}

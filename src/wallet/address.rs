//! Addresses on the chains that Web3Auth names.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha3::{Digest as _, Keccak256};

use super::encoding::{base58_32, hex_array, hex_digits};
use crate::error::WalletError;

/// Wallets drop a Starknet address's leading zeros. One address in two billion has fewer than 56
/// digits left, so shorter text is taken for a mistake, such as a mistyped EVM address.
const STARKNET_DIGITS: RangeInclusive<usize> = 56..=64;

/// An address on any supported chain. Parsing tells the chain from the text's shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Address {
    /// Ethereum and the chains that share its addresses.
    Evm(EvmAddress),
    /// Solana.
    Solana(SolanaAddress),
    /// Starknet.
    Starknet(StarknetAddress),
}

/// An Ethereum address. It parses from hex, with or without `0x`, and prints in the mixed case of
/// EIP-55, which is a checksum.
///
/// Parsing, with serde too, refuses mixed case that is not the checksum, since a digit was probably
/// mistyped. Hex that is all in lower case or all in upper case carries no checksum, and parses.
///
/// ```
/// # use tower_web3auth::EvmAddress;
/// let address: EvmAddress = "0xc79a42644c05a842c845884f084a382167ed45e0".parse()?;
/// assert_eq!(address.to_string(), "0xc79a42644c05a842C845884f084a382167ed45e0");
/// assert!("0xc79a42644c05a842C845884f084a382167ed45e1".parse::<EvmAddress>().is_err());
/// let bytes: [u8; 20] = address.into();
/// assert_eq!(EvmAddress::from(bytes), address);
/// # Ok::<(), tower_web3auth::WalletError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EvmAddress([u8; 20]);

/// A Solana address. It parses from and prints as base58.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SolanaAddress([u8; 32]);

/// A Starknet address. It parses from hex with or without its leading zeros, and prints as `0x`
/// and 64 digits. Its bytes are big-endian.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StarknetAddress([u8; 32]);

/// Parsing that ignores a checksum, for an address that a token lists or must list. A mistyped
/// address is not the user's, so comparing it catches what the checksum would.
#[allow(unreachable_pub, reason = "it bounds the `Owned` extractor")]
pub trait AnyCase: FromStr<Err = WalletError> {
    fn parse_any_case(text: &str) -> Result<Self, WalletError> {
        text.parse()
    }
}

impl AnyCase for Address {
    fn parse_any_case(text: &str) -> Result<Self, WalletError> {
        EvmAddress::parse_any_case(text)
            .map(Self::Evm)
            .or_else(|_| text.parse().map(Self::Solana))
            .or_else(|_| text.parse().map(Self::Starknet))
            .map_err(|_| WalletError::malformed("expected an EVM, Solana or Starknet address"))
    }
}

impl AnyCase for EvmAddress {
    fn parse_any_case(text: &str) -> Result<Self, WalletError> {
        hex_array(hex_digits(text))
            .map(Self)
            .ok_or(WalletError::malformed("an EVM address is 40 hex digits"))
    }
}

impl AnyCase for SolanaAddress {}

impl AnyCase for StarknetAddress {}

impl FromStr for Address {
    type Err = WalletError;

    fn from_str(text: &str) -> Result<Self, WalletError> {
        match Self::parse_any_case(text)? {
            Self::Evm(_) => text.parse().map(Self::Evm),
            address => Ok(address),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Evm(address) => address.fmt(f),
            Self::Solana(address) => address.fmt(f),
            Self::Starknet(address) => address.fmt(f),
        }
    }
}

impl FromStr for EvmAddress {
    type Err = WalletError;

    fn from_str(text: &str) -> Result<Self, WalletError> {
        let (address, digits) = (Self::parse_any_case(text)?, hex_digits(text));
        let is_mixed_case =
            digits.contains(char::is_lowercase) && digits.contains(char::is_uppercase);
        if is_mixed_case && digits != hex_digits(&address.to_string()) {
            return Err(WalletError::wrong_checksum());
        }
        Ok(address)
    }
}

impl fmt::Display for EvmAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = hex::encode(self.0);
        let hash = Keccak256::digest(&digits);
        let nibbles = hash.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
        let cased = digits.chars().zip(nibbles).map(|(digit, nibble)| {
            if nibble >= 8 {
                digit.to_ascii_uppercase()
            } else {
                digit
            }
        });
        f.pad(&"0x".chars().chain(cased).collect::<String>())
    }
}

impl FromStr for SolanaAddress {
    type Err = WalletError;

    fn from_str(text: &str) -> Result<Self, WalletError> {
        base58_32(text).map(Self).ok_or(WalletError::malformed(
            "a Solana address is 32 bytes in base58",
        ))
    }
}

impl fmt::Display for SolanaAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bs58::encode(self.0).into_string())
    }
}

impl FromStr for StarknetAddress {
    type Err = WalletError;

    fn from_str(text: &str) -> Result<Self, WalletError> {
        Some(hex_digits(text))
            .filter(|digits| STARKNET_DIGITS.contains(&digits.len()))
            .and_then(|digits| hex_array::<32>(&format!("{digits:0>64}")))
            .ok_or(WalletError::malformed(
                "a Starknet address is 56 to 64 hex digits",
            ))?
            .try_into()
    }
}

impl TryFrom<[u8; 32]> for StarknetAddress {
    type Error = WalletError;

    fn try_from(bytes: [u8; 32]) -> Result<Self, WalletError> {
        if bytes[0] < 0x08 {
            Ok(Self(bytes))
        } else {
            Err(WalletError::malformed("a Starknet address is below 2^251"))
        }
    }
}

impl fmt::Display for StarknetAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("0x{}", hex::encode(self.0)))
    }
}

impl From<[u8; 20]> for EvmAddress {
    fn from(bytes: [u8; 20]) -> Self {
        Self(bytes)
    }
}

impl From<[u8; 32]> for SolanaAddress {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

macro_rules! chain_address {
    ($($name:ident: $variant:ident, $length:literal;)*) => {$(
        impl From<$name> for [u8; $length] {
            fn from(address: $name) -> Self {
                address.0
            }
        }

        impl From<$name> for Address {
            fn from(address: $name) -> Self {
                Self::$variant(address)
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}

chain_address! {
    EvmAddress: Evm, 20;
    SolanaAddress: Solana, 32;
    StarknetAddress: Starknet, 32;
}

macro_rules! text_conversions {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = WalletError;

            fn try_from(text: String) -> Result<Self, WalletError> {
                text.parse()
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}

text_conversions!(Address, EvmAddress, SolanaAddress, StarknetAddress);

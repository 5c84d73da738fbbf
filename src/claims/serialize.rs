//! The form in which a handler returns claims to a client.

use serde::{Serialize, Serializer};

use super::IdentityClaims;
use crate::{
    issuer::Issuer,
    wallet::{Address, Curve, Wallet, WalletKind},
};

/// Writes what the accessors return, never the raw payload, which may hold claims that its issuer
/// does not vouch for. What is absent is `null`, and later versions may add members.
///
/// | Members | Hold |
/// |---|---|
/// | `issuer` | `social`, `external`, `unified`, `wallet_login` or `custom` |
/// | `iss`, `aud` | strings |
/// | `iat`, `exp`, `nbf` | whole Unix seconds |
/// | `sub`, `userId`, `authConnection`, `authConnectionId`, `groupedAuthConnectionId`, `email`, `name`, `profileImage`, `nonce` | strings, under the vendor's new names |
/// | `wallets` | objects with `kind` (`app_key`, `threshold_key` or `address`), `address`, `public_key` in hex, and `curve` |
///
/// There is no `Deserialize`, since only verification may make claims.
impl Serialize for IdentityClaims {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Form<'a> {
            issuer: Issuer,
            iss: &'a str,
            aud: &'a str,
            iat: u64,
            exp: u64,
            nbf: Option<u64>,
            sub: Option<&'a str>,
            user_id: Option<&'a str>,
            auth_connection: Option<&'a str>,
            auth_connection_id: Option<&'a str>,
            grouped_auth_connection_id: Option<&'a str>,
            email: Option<&'a str>,
            name: Option<&'a str>,
            profile_image: Option<&'a str>,
            nonce: Option<&'a str>,
            wallets: &'a [Wallet],
        }

        Form {
            issuer: self.issuer(),
            iss: self.issuer_name(),
            aud: self.audience(),
            iat: self.times().issued_at().as_secs(),
            exp: self.times().expires_at().as_secs(),
            nbf: self.times().not_before().map(|time| time.as_secs()),
            sub: self.subject(),
            user_id: self.user_id(),
            auth_connection: self.auth_connection(),
            auth_connection_id: self.auth_connection_id(),
            grouped_auth_connection_id: self.grouped_auth_connection_id(),
            email: self.email(),
            name: self.name(),
            profile_image: self.profile_image(),
            nonce: self.nonce(),
            wallets: self.wallets(),
        }
        .serialize(serializer)
    }
}

impl Serialize for Wallet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Form {
            kind: WalletKind,
            address: Address,
            public_key: Option<String>,
            curve: Option<Curve>,
        }

        Form {
            kind: self.kind(),
            address: self.address(),
            public_key: self.public_key().map(hex::encode),
            curve: self.curve(),
        }
        .serialize(serializer)
    }
}

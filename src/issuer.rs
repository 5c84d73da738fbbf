use serde::Serialize;

/// The service that signed a token.
///
/// [`Social`](Self::Social), [`External`](Self::External) and [`Unified`](Self::Unified) are
/// trusted by default. A token is checked only with the keys of the issuer that it names.
///
/// Two issuers *vouch for addresses only*. The wallet addresses in their tokens count, but any
/// public key or personal claim, such as an email, is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Issuer {
    /// Social and email logins, up to SDK v10: `https://api-auth.web3auth.io`.
    Social,
    /// External wallets such as MetaMask, up to SDK v10: `https://authjs.web3auth.io`. It vouches
    /// for addresses only.
    External,
    /// Every login from SDK v11 on, external wallets included: `web3auth.io`.
    Unified,
    /// A login with an external wallet in SDK v1 to v10, which is accepted only with
    /// [`allow_wallet_logins`](crate::VerifierBuilder::allow_wallet_logins). It vouches for
    /// addresses only.
    WalletLogin,
    /// An issuer added with [`trust_issuer`](crate::VerifierBuilder::trust_issuer).
    Custom,
}

impl Issuer {
    /// Whether its tokens say who the user is, beyond which addresses they hold.
    pub(crate) fn vouches_for_identity(self) -> bool {
        match self {
            Self::Social | Self::Unified | Self::Custom => true,
            Self::External | Self::WalletLogin => false,
        }
    }

    pub(crate) fn vendor(self) -> Option<&'static VendorIssuer> {
        VENDOR_ISSUERS.iter().find(|vendor| vendor.issuer == self)
    }
}

/// An issuer that Web3Auth runs.
pub(crate) struct VendorIssuer {
    pub(crate) issuer: Issuer,
    pub(crate) name: &'static str,
    pub(crate) jwks_url: &'static str,
}

pub(crate) static VENDOR_ISSUERS: [VendorIssuer; 3] = [
    VendorIssuer {
        issuer: Issuer::Social,
        name: "https://api-auth.web3auth.io",
        jwks_url: "https://api-auth.web3auth.io/jwks",
    },
    VendorIssuer {
        issuer: Issuer::External,
        name: "https://authjs.web3auth.io",
        jwks_url: "https://authjs.web3auth.io/jwks",
    },
    VendorIssuer {
        issuer: Issuer::Unified,
        name: "web3auth.io",
        jwks_url: "https://api.web3auth.io/citadel-service/.well-known/jwks.json",
    },
];

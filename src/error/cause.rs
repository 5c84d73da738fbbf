//! The facts of each refusal: its row in the table of replies, and what a developer is told.

use std::{error::Error, fmt, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use super::{
    Excerpt, FetchError, WalletError,
    wire::{self, Wire},
};

const WHERE_THE_TOKEN_IS: &str = "after the login, send the `idToken` of `await getAuthTokenInfo()` \
                                  in SDK v11, or of `await getIdentityToken()` in v10";

#[derive(Clone, Debug)]
pub(crate) enum Cause {
    MissingToken,
    Misplaced {
        found: FoundIn,
        expected: ExpectedForm,
        /// The name or prefix in the settings.
        name: Option<Excerpt>,
    },
    /// The request has a cookie, but an origin that is not trusted sent it.
    ForeignOrigin {
        origin: Excerpt,
    },
    AmbiguousToken,
    Placeholder(&'static str),
    /// Something that a client did to a token before it sent it.
    Mistake(&'static Wire),
    AccessToken,
    OtherKindOfToken {
        found: Excerpt,
    },
    Malformed {
        part: &'static str,
        flaw: &'static str,
    },
    TooLarge {
        bytes: usize,
    },
    TooLargeForCookie {
        bytes: usize,
    },
    UnsupportedAlgorithm {
        found: Excerpt,
    },
    UntrustedIssuer {
        found: Excerpt,
        expected: Arc<str>,
        hint: Option<IssuerHint>,
    },
    WrongAudience {
        found: Excerpt,
        expected: Arc<str>,
    },
    Expired {
        ago: Duration,
    },
    TooOld {
        age: Duration,
        limit: Duration,
    },
    NotYetValid {
        ahead: Duration,
    },
    UnknownKey {
        kid: Excerpt,
    },
    /// The key set's entry with the token's `kid`, and what is wrong with it.
    UnreadableKey(String),
    BadSignature(Option<SignatureHint>),
    Forbidden,
    Revoked,
    AuthorizationUnavailable(Source),
    Wallet(WalletError),
    KeysUnavailable {
        cause: FetchError,
        retry_after: Duration,
    },
    /// Why the host could not check the signature.
    SignatureUnchecked(String),
    MissingLayer,
    #[cfg(feature = "axum")]
    MissingPathParameter {
        found: usize,
    },
}

/// An error of the application's. It is only ever read, so a panic cannot leave it half changed.
#[derive(Clone)]
pub(crate) struct Source(pub(super) Arc<AssertUnwindSafe<Box<dyn Error + Send + Sync>>>);

/// Shows nothing of it, since a database's error may quote a user's address or email.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum IssuerHint {
    WalletName,
    LeftOut,
    SingleFactorAuth,
}

#[derive(Clone, Debug)]
pub(crate) enum SignatureHint {
    CutShort {
        chars: usize,
    },
    TooLong {
        chars: usize,
    },
    Der,
    KeyMayBeOutdated,
    KeyIsNotForV11,
    /// The entry of a pasted key set that has the token's `kid`, and what is wrong with it.
    PassedOver(String),
}

/// Where a request has a token that the layer does not read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FoundIn {
    Authorization,
    Cookie,
    Subprotocol,
    OtherHeader,
    Url,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ExpectedForm {
    Bearer,
    Header,
    Cookie,
    LoginCookie,
    Query,
    Subprotocol,
    Custom,
}

impl Cause {
    pub(crate) const JUST_EXPIRED: Self = Self::Expired {
        ago: Duration::ZERO,
    };

    pub(crate) fn is_about_form(&self) -> bool {
        matches!(self, Self::Malformed { .. } | Self::Mistake(_))
    }

    pub(super) fn wire(&self) -> &'static Wire {
        match self {
            Self::MissingToken => &wire::MISSING_TOKEN,
            Self::Misplaced {
                found, expected, ..
            } => &wire::MISPLACED[*found as usize][*expected as usize],
            Self::ForeignOrigin { .. } => &wire::COOKIE_FROM_ANOTHER_ORIGIN,
            Self::AmbiguousToken => &wire::AMBIGUOUS_TOKEN,
            Self::Placeholder(_) => &wire::PLACEHOLDER_TOKEN,
            Self::Mistake(wire) => wire,
            Self::AccessToken => &wire::ACCESS_TOKEN,
            Self::OtherKindOfToken { .. } => &wire::OTHER_KIND_OF_TOKEN,
            Self::Malformed { .. } => &wire::MALFORMED_TOKEN,
            Self::TooLarge { .. } => &wire::TOKEN_TOO_LARGE,
            Self::TooLargeForCookie { .. } => &wire::TOKEN_TOO_LARGE_FOR_COOKIE,
            Self::UnsupportedAlgorithm { .. } => &wire::UNSUPPORTED_ALGORITHM,
            Self::UntrustedIssuer { .. } => &wire::UNTRUSTED_ISSUER,
            Self::WrongAudience { .. } => &wire::WRONG_AUDIENCE,
            Self::Expired { .. } => &wire::EXPIRED_TOKEN,
            Self::TooOld { .. } => &wire::TOKEN_TOO_OLD,
            Self::NotYetValid { .. } => &wire::TOKEN_NOT_YET_VALID,
            Self::UnknownKey { .. } => &wire::UNKNOWN_KEY,
            Self::UnreadableKey(_) => &wire::UNREADABLE_KEY,
            Self::BadSignature(_) => &wire::BAD_SIGNATURE,
            Self::Forbidden => &wire::FORBIDDEN,
            Self::KeysUnavailable { .. } => &wire::KEYS_UNAVAILABLE,
            Self::SignatureUnchecked(_) => &wire::SIGNATURE_UNCHECKED,
            Self::Revoked => &wire::REVOKED_TOKEN,
            Self::AuthorizationUnavailable(_) => &wire::AUTHORIZATION_UNAVAILABLE,
            Self::Wallet(error) => error.wire(),
            Self::MissingLayer => &wire::MISSING_LAYER,
            #[cfg(feature = "axum")]
            Self::MissingPathParameter { .. } => &wire::MISSING_PATH_PARAMETER,
        }
    }
}

/// What follows the client's message.
impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Placeholder(word) => write!(f, ": found \"{word}\"; {WHERE_THE_TOKEN_IS}"),
            Self::ForeignOrigin { origin } => write!(f, ": the origin is {origin}"),
            Self::AccessToken => write!(f, ": {WHERE_THE_TOKEN_IS}"),
            Self::OtherKindOfToken { found } => write!(f, ": its `typ` is {found}"),
            Self::Malformed { part, flaw } => write!(f, ": {part} {flaw}"),
            Self::Misplaced {
                name: Some(name), ..
            } => write!(f, ": it is set to {name}"),
            Self::TooLarge { bytes } | Self::TooLargeForCookie { bytes } => {
                write!(f, ": it has {bytes} bytes")
            }
            Self::UnsupportedAlgorithm { found } => write!(f, ": found {found}"),
            Self::UntrustedIssuer {
                found,
                expected,
                hint,
            } => {
                write!(f, ": found {found}, expected {expected}")?;
                f.write_str(match hint {
                    Some(IssuerHint::WalletName) => {
                        "; this looks like a wallet login from SDK v1 to v10, \
                         which needs VerifierBuilder::allow_wallet_logins"
                    }
                    Some(IssuerHint::LeftOut) => {
                        "; this Web3Auth issuer is left out by without_issuer, by WEB3AUTH_ISSUERS, \
                         or by a verification key, which does not cover external wallets"
                    }
                    Some(IssuerHint::SingleFactorAuth) => {
                        "; this is a Single Factor Auth token, whose claims the browser supplies, \
                         so do not add its issuer with trust_issuer"
                    }
                    None => "",
                })
            }
            Self::WrongAudience { found, expected } => {
                write!(f, ": found audience {found}, expected {expected}")
            }
            Self::Expired { ago } => write!(f, ": {} s ago", ago.as_secs()),
            Self::TooOld { age, limit } => write!(
                f,
                ": issued {} s ago, and max_token_age is {} s",
                age.as_secs(),
                limit.as_secs()
            ),
            Self::NotYetValid { ahead } => write!(
                f,
                ": it starts in {} s; check this server's clock",
                ahead.as_secs()
            ),
            Self::UnknownKey { kid } => write!(f, ": kid {kid}"),
            Self::UnreadableKey(entry)
            | Self::BadSignature(Some(SignatureHint::PassedOver(entry))) => write!(f, ": {entry}"),
            Self::BadSignature(Some(SignatureHint::CutShort { chars })) => write!(
                f,
                ": the token looks cut short, since its signature has {chars} of 86 characters"
            ),
            Self::BadSignature(Some(SignatureHint::TooLong { chars })) => write!(
                f,
                ": it has {chars} characters and not 86, so other text may follow the token"
            ),
            Self::BadSignature(Some(SignatureHint::Der)) => {
                f.write_str(": it is in DER form, and its issuer must send r and s as 64 bytes")
            }
            Self::BadSignature(Some(SignatureHint::KeyMayBeOutdated)) => {
                f.write_str(": check that the verification key is the dashboard's current one")
            }
            Self::BadSignature(Some(SignatureHint::KeyIsNotForV11)) => f.write_str(
                ": this token is from SDK v11, which the dashboard's verification key is not known \
                 to cover; remove the verification key, so that keys are fetched",
            ),
            Self::KeysUnavailable { cause, .. } => write!(f, ": {cause}"),
            Self::SignatureUnchecked(fault) => write!(f, ": {fault}"),
            Self::Wallet(error) => error.write_reason(f),
            Self::MissingLayer => {
                f.write_str(": add that layer last on a Router, or first in a ServiceBuilder")
            }
            #[cfg(feature = "axum")]
            Self::MissingPathParameter { found } => match found {
                0 => f.write_str(": write the route as /wallets/{address}"),
                _ => write!(
                    f,
                    ": it has {found}, with those of the routers around it; rename the others"
                ),
            },
            Self::MissingToken
            | Self::Misplaced { name: None, .. }
            | Self::AmbiguousToken
            | Self::Mistake(_)
            | Self::BadSignature(None)
            | Self::Revoked
            | Self::AuthorizationUnavailable(_)
            | Self::Forbidden => Ok(()),
        }
    }
}

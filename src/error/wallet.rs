use std::{error::Error, fmt};

use http::StatusCode;

use super::wire::{self, Wire};

/// A key or address that is unreadable, or is not the user's.
///
/// With the `axum` feature it is a response, and with the `tonic` feature it converts to a
/// `Status`, so a handler can pass it on with `?`. It also converts into an
/// [`AuthError`](crate::AuthError), with the same code and status. It never quotes the input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WalletError(Cause);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Cause {
    Malformed(&'static str),
    WrongChecksum,
    /// With what the token lacks, if that may be why.
    NotOwned(Option<&'static str>),
}

impl WalletError {
    /// `malformed_wallet` or `wallet_not_owned`.
    pub fn code(&self) -> &'static str {
        self.wire().code
    }

    /// The HTTP status that stands for this error.
    pub fn status(&self) -> StatusCode {
        self.wire().status
    }

    /// The fixed text that a client is sent.
    pub fn client_message(&self) -> &'static str {
        self.wire().message
    }

    pub(crate) fn malformed(reason: &'static str) -> Self {
        Self(Cause::Malformed(reason))
    }

    pub(crate) fn wrong_checksum() -> Self {
        Self(Cause::WrongChecksum)
    }

    pub(crate) fn not_owned(reason: Option<&'static str>) -> Self {
        Self(Cause::NotOwned(reason))
    }

    pub(super) fn write_reason(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Cause::Malformed(reason) | Cause::NotOwned(Some(reason)) => write!(f, ": {reason}"),
            Cause::WrongChecksum | Cause::NotOwned(None) => Ok(()),
        }
    }

    pub(super) fn wire(&self) -> &'static Wire {
        match self.0 {
            Cause::Malformed(_) => &wire::MALFORMED_WALLET,
            Cause::WrongChecksum => &wire::WRONG_CHECKSUM,
            Cause::NotOwned(_) => &wire::WALLET_NOT_OWNED,
        }
    }
}

impl fmt::Display for WalletError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.client_message())?;
        self.write_reason(f)
    }
}

impl Error for WalletError {}

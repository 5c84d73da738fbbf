//! The error types, and what each refusal looks like on the wire.

mod auth;
mod cause;
mod config;
mod excerpt;
mod fetch;
mod wallet;
pub(crate) mod wire;

pub use auth::AuthError;
pub(crate) use cause::{Cause, ExpectedForm, FoundIn, IssuerHint, SignatureHint};
pub use config::ConfigError;
pub(crate) use excerpt::Excerpt;
pub use fetch::FetchError;
pub use wallet::WalletError;
pub(crate) use wire::Wire;

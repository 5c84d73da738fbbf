//! Tower middleware that accepts Web3Auth (MetaMask Embedded Wallets) logins in Axum, Tonic and
//! Hyper.
//!
//! After a login, the front end has an identity token: a signed statement of who the user is and
//! which wallets they hold. [`Web3AuthLayer`] verifies that token in each request's `Authorization`
//! header or gRPC metadata, and hands the handler its [`IdentityClaims`]. The handler only has to
//! check that any wallet that the request names is the user's, which [`Owned`] does.
//!
//! ```
//! use axum::{Router, routing::get};
//! use tower_web3auth::{EvmAddress, Owned, Web3AuthLayer};
//!
//! // `Owned` answers 403 unless the `address` in the path is the caller's.
//! async fn orders(wallet: Owned<EvmAddress>) -> String {
//!     format!("the orders of {}", wallet.address())
//! }
//!
//! let app: Router = Router::new()
//!     .route("/wallets/{address}/orders", get(orders))
//!     .layer(Web3AuthLayer::new("your-client-id")?);
//! # Ok::<(), tower_web3auth::ConfigError>(())
//! ```
//!
//! For accounts, roles, bans and logout, add an [`AuthorizeLayer`], which runs a function of yours
//! after the token has been verified. Streams, uploads and sockets
//! [end with their login](Web3AuthLayer#when-the-login-ends). For links and `EventSource`, which cannot send a header, use [`LoginCookie`].
//!
//! [`Verifier`] does the checking, and works without the layer too. [`VerifierBuilder`] holds its
//! settings. Without Axum or Tonic, read `request.extensions().get::<IdentityClaims>()`.
//!
//! # Features
//!
//! | Feature | Default | Gives |
//! |---|---|---|
//! | `aws-lc-rs` | yes | signatures and TLS by AWS-LC |
//! | `ring` | | the same by *ring*, which has no post-quantum key exchange; with both on, AWS-LC is used |
//! | `fetch` | yes | the built-in HTTPS client for keys |
//! | `axum` | | for Axum 0.8, `IdentityClaims` and `Owned` as extractors, and errors as responses |
//! | `tonic` | | for Tonic 0.14, `IdentityClaims::from_grpc`, and errors as a `Status` |
//! | `alloy` | | for `alloy-primitives` 1, conversions between its `Address` and `EvmAddress` |
//! | `metrics` | | counters for `metrics` 0.25 |
//! | `testing` | | a local issuer for your own tests |
//! | `cli` | | the `tower-web3auth` command, for `cargo install` |
//!
//! A feature will keep working with the version of its library that is named here. With neither
//! `aws-lc-rs` nor `ring`, building a verifier gives a [`ConfigError`]. The crate installs no
//! default crypto provider in `rustls`, and enables none in `jsonwebtoken`, so it does not change
//! how your own code uses them.
//!
//! # Cloudflare Workers
//!
//! The same features, except `cli`, build for `wasm32-unknown-unknown`. There the crate uses the
//! Worker's own timers, `fetch` and WebCrypto, and needs neither Tokio's runtime nor a provider.
//! `docs/workers.md` in the repository says what else differs.

#![forbid(unsafe_code)]
#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "alloy")]
mod alloy;
#[cfg(feature = "axum")]
mod axum;
mod claims;
mod clock;
mod crypto;
mod error;
mod host;
mod issuer;
mod json;
mod keys;
mod layer;
#[cfg(doctest)]
mod manual;
mod padding;
mod settings;
mod telemetry;
#[cfg(feature = "testing")]
pub mod testing;
mod token;
#[cfg(feature = "tonic")]
mod tonic;
mod verifier;
mod wallet;

pub use claims::{IdentityClaims, Owned};
pub use error::{AuthError, ConfigError, FetchError, WalletError};
pub use issuer::Issuer;
pub use keys::status::KeyStatus;
pub use layer::{
    AllowPreflight, AllowPreflightLayer, Authorize, AuthorizeLayer, EndRequestBody,
    EndRequestBodyLayer, LoginCookie, RequestBody, ResponseBody, ResponseFuture, TokenSource,
    Web3Auth, Web3AuthLayer,
};
pub use settings::VerifierBuilder;
pub use verifier::Verifier;
pub use wallet::{Address, Curve, EvmAddress, SolanaAddress, StarknetAddress, Wallet, WalletKind};

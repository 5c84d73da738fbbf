//! Tower middleware that accepts Web3Auth (MetaMask Embedded Wallets) logins in Axum, Tonic and
//! Hyper.
//!
//! [`Web3AuthLayer`] verifies the identity token in each request's `Authorization` header or gRPC
//! metadata and hands the handler its [`IdentityClaims`]. What is left to the handler is whether the
//! wallet that a request names is the user's.
//!
//! ```
//! use axum::{Json, Router, routing::post};
//! use tower_web3auth::{IdentityClaims, WalletError, Web3AuthLayer};
//!
//! #[derive(serde::Deserialize)]
//! struct Login {
//!     address: String,
//! }
//!
//! async fn login(claims: IdentityClaims, Json(body): Json<Login>) -> Result<String, WalletError> {
//!     let wallet = claims.require_address(&body.address)?;
//!     Ok(format!("welcome, {}", wallet.address()))
//! }
//!
//! let app: Router = Router::new()
//!     .route("/login", post(login))
//!     .layer(Web3AuthLayer::new("your-client-id")?);
//! # Ok::<(), tower_web3auth::ConfigError>(())
//! ```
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
//! | `axum` | | for Axum 0.8, `IdentityClaims` as an extractor, and errors as responses |
//! | `tonic` | | for Tonic 0.14, `IdentityClaims::from_grpc`, and errors as a `Status` |
//! | `metrics` | | counters for `metrics` 0.25 |
//! | `testing` | | a local issuer for your own tests |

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
mod issuer;
mod json;
mod keys;
mod layer;
#[cfg(doctest)]
mod manual;
mod telemetry;
#[cfg(feature = "testing")]
pub mod testing;
mod token;
#[cfg(feature = "tonic")]
mod tonic;
mod verifier;

pub use claims::{
    Address, Curve, EvmAddress, IdentityClaims, Owned, SolanaAddress, StarknetAddress, Wallet,
    WalletKind,
};
pub use error::{AuthError, ConfigError, FetchError, WalletError};
pub use issuer::Issuer;
pub use keys::status::KeyStatus;
pub use layer::{
    AllowPreflight, AllowPreflightLayer, Authorize, AuthorizeLayer, ResponseBody, ResponseFuture,
    TokenSource, Web3Auth, Web3AuthLayer,
};
pub use verifier::{Verifier, VerifierBuilder};

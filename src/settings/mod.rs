//! The verifier's settings. Nothing here looks at a token.
//!
//! [`builder`] holds them, [`env`] reads them from variables, and [`build`] checks them and makes
//! the verifier, with the keys that [`issuers`] sets up.

mod build;
mod builder;
mod env;
mod issuers;

pub use builder::VerifierBuilder;

//! What `tonic-prost-build` makes of `wallet.proto`. After a change to that file, run
//! `REGENERATE=1 cargo test -p generated`.
//!
//! Your own project can generate it in a build script, as `examples/shop/build.rs` does.
#![allow(dead_code, reason = "not every user calls every method")]

include!("wallet.rs");

/// The service's description, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!("wallet.bin");

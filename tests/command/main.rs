//! The `tower-web3auth` command, through its binary.

mod check;
mod copies;
mod issuer;
mod secrets;
mod support;
mod usage;

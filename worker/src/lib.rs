// The tests compile the README's program as a crate of its own.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![forbid(unsafe_code)]
#![cfg_attr(not(doctest), warn(missing_docs))]
#![warn(missing_debug_implementations, unreachable_pub)]

mod app;
mod convert;
mod log;
mod query;
mod sockets;
mod variables;

pub use app::App;
pub use log::start_log;
pub use query::{retry_d1, timeout, unavailable};
pub use sockets::{Message, Sockets, pass_handshake};
pub use variables::{variable, verifier};

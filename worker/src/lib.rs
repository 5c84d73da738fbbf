#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]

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

//! The crate's behaviour, through its public API, linked as one binary.

#[macro_use]
mod support;

mod access;
mod accounts;
mod addresses;
mod back_pressure;
mod cache;
mod cases;
mod claims;
mod config;
mod cors;
mod differential;
mod environment;
mod errors;
mod faults;
mod forgeries;
mod grpc;
mod grpc_page;
mod guests;
mod guide;
mod hooks;
mod hosts;
mod hyper_servers;
mod imports;
mod key_sets;
mod key_text;
mod lateness;
mod local_issuer;
mod login_cookie;
mod mistakes;
mod network;
mod network_mistakes;
mod open_logins;
mod origins;
mod properties;
mod refusals;
mod rotation;
mod runtimes;
mod schedule;
mod simulation;
mod sources;
mod streams;
mod telemetry;
mod tokens;
mod travelling_tokens;
mod upload_limits;
mod wallet_logins;
mod wallets;

/// For the simulation. On a server no task stops without notice.
const STOP_TASKS: Option<fn() -> bool> = None;

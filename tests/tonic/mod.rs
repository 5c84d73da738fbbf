//! The gRPC services that the suite and the interop servers run, all on generated code.
#![allow(dead_code, unused_imports, reason = "no one program uses all of it")]

#[path = "../../examples/tonic/access.rs"]
pub mod access;
#[path = "../../examples/tonic/client.rs"]
pub mod client;
#[path = "../../examples/tonic/generated/mod.rs"]
pub mod generated;
pub mod room;
#[path = "../../examples/tonic/wallets.rs"]
mod wallets;

pub use generated::Address;
use generated::wallets_server::WalletsServer;
use wallets::WalletsService;

/// The `tonic` example's service.
pub fn wallets_server() -> WalletsServer<WalletsService> {
    WalletsServer::new(WalletsService::default())
}

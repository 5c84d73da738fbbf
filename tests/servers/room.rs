//! The server that `grpc-streams.test.js` calls.
//!
//! It prints what its handlers read. A line on its input bans everyone. With the argument `quick`,
//! it notices that in a fifth of a second, and otherwise it has no option at all.

#[path = "../tonic/mod.rs"]
mod service;

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use http::request::Parts;
use tonic::transport::{Server, server::TcpIncoming};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};

const PERIOD: Duration = Duration::from_millis(200);
static IS_BANNED: AtomicBool = AtomicBool::new(false);

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    std::thread::spawn(|| {
        if std::io::stdin().lines().next().is_some() {
            IS_BANNED.store(true, Relaxed);
        }
    });
    let members = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| {
        (!IS_BANNED.load(Relaxed))
            .then_some(())
            .ok_or_else(AuthError::forbidden)
    });
    let (service, mut reports) = service::room::server();
    tokio::spawn(async move {
        while let Some(report) = reports.recv().await {
            println!("read {report}");
        }
    });
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())?;
    println!("Listening on http://{}", incoming.local_addr()?);
    let auth = Web3AuthLayer::from_env()?;
    let members = match std::env::args().any(|argument| argument == "quick") {
        true => members.recheck_every(PERIOD),
        false => members,
    };
    let server = Server::builder()
        .layer((auth, members))
        .add_service(service);
    Ok(server.serve_with_incoming(incoming).await?)
}

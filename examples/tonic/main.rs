//! A Tonic server with one service behind the layer, and the health service left open.
//!
//! `cargo run --example tonic`

#[path = "../common/mod.rs"]
mod common;
mod wallets;

use std::process::ExitCode;

use common::BoxError;
use tonic::transport::{Server, server::TcpIncoming};
use tower::Layer as _;
use tower_web3auth::{Issuer, Web3AuthLayer};
use wallets::WalletsServer;

#[tokio::main]
async fn main() -> ExitCode {
    common::report(serve().await)
}

async fn serve() -> Result<(), BoxError> {
    let (verifier, demo) = common::verifier()?;
    let auth = Web3AuthLayer::from(verifier);
    let (_reporter, health) = tonic_health::server::health_reporter();
    // To guard every service instead, use `Server::builder().layer(auth)`.
    let server = Server::builder()
        .add_service(health)
        .add_service(auth.layer(WalletsServer));

    let listener = common::listen().await?;
    if let Some(issuer) = demo {
        let curl = format!(
            "curl -s -D - -o - --http2-prior-knowledge -H 'content-type: application/grpc' \
             -H 'te: trailers' http://{}/wallet.Wallets/Check",
            listener.local_addr()?
        );
        let token = issuer.token(Issuer::Social).sign();
        // Five zero bytes are one empty gRPC message.
        println!("\n# The caller's address, and grpc-status 0");
        println!(
            "head -c 5 /dev/zero | {curl} --data-binary @- -H 'authorization: Bearer {token}'"
        );
        // Without a body, since curl may call it an error if the refusal comes before that is sent.
        println!("\n# No token: grpc-status 16\n{curl} -X POST");
    }
    Ok(server
        .serve_with_incoming(TcpIncoming::from(listener))
        .await?)
}

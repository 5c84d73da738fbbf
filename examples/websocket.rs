//! A WebSocket echo server that a browser can authenticate to. The layer closes each socket when its
//! login ends, so the handler has no code for that.
//!
//! `cargo run --example websocket`

mod common;
#[path = "guide/src/shutdown.rs"]
mod shutdown;

use std::{process::ExitCode, time::Duration};

use axum::{
    Router,
    extract::ws::{Message, WebSocket, WebSocketUpgrade},
    response::Response,
    routing::any,
};
use common::BoxError;
use tower_web3auth::{IdentityClaims, Issuer, TokenSource, Web3AuthLayer};

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        // On a full disk, its report of a failed write would panic.
        .log_internal_errors(false)
        .init();
    common::report(serve().await)
}

async fn serve() -> Result<(), BoxError> {
    let (verifier, demo) = common::verifier()?;
    let auth = Web3AuthLayer::from(verifier)
        .token_sources([
            TokenSource::authorization(),
            TokenSource::websocket_protocol("bearer."),
        ])
        .remove_token();
    let app = Router::new().route("/ws", any(upgrade)).layer(auth);

    let listener = common::listen().await?;
    if let Some(issuer) = demo {
        let lifetime = Duration::from_secs(120);
        let token = issuer.token(Issuer::External).expires_in(lifetime).sign();
        println!("\nPaste this into the console of a browser's about:blank page.");
        println!("The socket closes when the token expires, two minutes from now.\n");
        println!(
            "ws = new WebSocket('ws://{}/ws', ['echo', 'bearer.{token}']); \
             ws.onmessage = e => console.log(e.data); \
             ws.onclose = e => console.log(e.code, e.reason)",
            listener.local_addr()?
        );
    }
    Ok(shutdown::serve(listener, app).await?)
}

async fn upgrade(claims: IdentityClaims, upgrade: WebSocketUpgrade) -> Response {
    // A browser hangs up unless the server selects one of the subprotocols that it offered.
    let upgrade = upgrade.protocols(["echo"]);
    upgrade.on_upgrade(async |socket| {
        // An error means only that the socket has closed.
        let _ = echo(socket, claims).await;
    })
}

async fn echo(mut socket: WebSocket, claims: IdentityClaims) -> Result<(), axum::Error> {
    let who = claims.evm_address().map(|address| address.to_string());
    let greeting = format!("Hello, {}", who.as_deref().unwrap_or("friend"));
    socket.send(greeting.into()).await?;
    while let Some(message) = socket.recv().await {
        if let message @ (Message::Text(_) | Message::Binary(_)) = message? {
            socket.send(message).await?;
        }
    }
    Ok(())
}

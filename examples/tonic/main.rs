//! A Tonic server with all four kinds of call behind a rule, and a ban that ends open calls. Health
//! checks and reflection need no login. `docs/grpc.md` builds a server like it.
//!
//! `cargo run --example tonic`
//!
//! `ADMIN` names the account that may ban, and `APP_ORIGIN` the origin of a page that may call.

mod access;
mod browser;
mod client;
#[path = "../common/mod.rs"]
mod common;
mod demo;
mod generated;
mod wallets;

use std::{
    env,
    error::Error,
    io::{self, Write as _},
    process::ExitCode,
    str::FromStr,
    time::Duration,
};

use access::Bans;
use common::BoxError;
use futures_util::TryStreamExt as _;
use generated::wallets_server::WalletsServer;
use tonic::transport::{Server, server::TcpIncoming};
use tonic_web::GrpcWebLayer;
use tower::Layer as _;
use tower_web3auth::Web3AuthLayer;
use wallets::WalletsService;

/// How long a connection may be quiet, and then how long it has to answer a ping.
const PATIENCE: Duration = Duration::from_secs(10);

#[tokio::main]
async fn main() -> ExitCode {
    common::report(serve().await)
}

async fn serve() -> Result<(), BoxError> {
    let (verifier, demo) = common::verifier()?;
    let auth = Web3AuthLayer::from(verifier);
    let admin = demo.as_ref().map(demo::admin).or(setting("ADMIN")?);
    let bans = Bans::default();

    // These bans are in memory, so it costs little to notice one sooner than the usual 30 seconds.
    let members = access::members(bans.clone()).recheck_every(Duration::from_secs(1));
    let methods = access::methods(admin);
    let guard = (auth, members, methods);
    let wallets = WalletsServer::new(WalletsService { bans });

    let (_reporter, health) = tonic_health::server::health_reporter();
    let reflection = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(generated::DESCRIPTORS)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        .build_v1()?;
    // HTTP/1 is for gRPC-Web. Without it, Tonic also waits for ever for a connection's first bytes.
    // With it, Tonic 0.14.9 or later waits 30 seconds, and an earlier version for ever.
    let server = Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(PATIENCE))
        .http2_keepalive_timeout(Some(PATIENCE))
        .layer(browser::cors(setting("APP_ORIGIN")?))
        .layer(GrpcWebLayer::new())
        .add_service(guard.layer(wallets))
        .add_service(health)
        .add_service(reflection);

    let listener = common::listen().await?;
    let address = listener.local_addr()?;
    // Tonic sets this only on a listener that it opens itself. Without it, small replies wait.
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let serving = tokio::spawn(server.serve_with_incoming(incoming.or_else(pause)));
    if let Some(issuer) = &demo {
        demo::run(issuer, address).await;
    }
    Ok(serving.await??)
}

/// After a failed `accept`, Tonic tries again at once. Without file descriptors, it would spin.
async fn pause<T>(error: io::Error) -> io::Result<T> {
    // `eprintln!` would panic if the log is a file on a full disk.
    let _ = writeln!(io::stderr(), "accept error: {error}");
    tokio::time::sleep(Duration::from_secs(1)).await;
    Err(error)
}

fn setting<T: FromStr<Err: Error>>(name: &str) -> Result<Option<T>, String> {
    let text = env::var(name).ok().filter(|text| !text.is_empty());
    let value = text.map(|text| text.parse()).transpose();
    value.map_err(|error| format!("{name} is not valid: {error}"))
}

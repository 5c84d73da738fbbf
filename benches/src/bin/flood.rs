//! Logged-in users and first-time logins on Axum, beside 64 connections that send bad tokens.
//!
//! The servers and the kinds of bad token take short turns, and each figure is a median of ratios.
//! For comparison, a second server calls `Verifier::verify` from middleware, which takes no turns.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{Next, from_fn_with_state},
    routing::get,
};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::TcpStream,
    runtime,
    task::JoinSet,
};
use tower::limit::ConcurrencyLimitLayer;
use tower_web3auth::{Verifier, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{KeyServer, Kind, Signer, serve},
    median, ratio, report_target,
};

const TURN: Duration = Duration::from_millis(250);
const ROUNDS: usize = 15;

/// Where a `ConcurrencyLimit` sits. Directly inside, a token that waits for its turn holds a slot.
#[derive(Clone, Copy)]
enum Limit {
    None,
    OwnLayer,
    DirectlyInside,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let signer = Arc::new(Signer::new(0));
    for (name, threads, limit) in [
        ("one thread", 1, Limit::None),
        (
            "one thread, with a limit of 4 in an Axum layer of its own",
            1,
            Limit::OwnLayer,
        ),
        (
            "one thread, with a limit of 4 directly inside the layer",
            1,
            Limit::DirectlyInside,
        ),
        (
            "two threads, which share the cores with the clients",
            2,
            Limit::None,
        ),
    ] {
        let [layer, no_turns] = start_servers(&signer, threads, limit);
        let (expired, forged) = (
            signer.token(0, Kind::Expired),
            Signer::new(0).token(0, Kind::Valid),
        );
        let mut rates = [const { Vec::new() }; 5];
        for _ in 0..ROUNDS {
            let turns = [
                (layer, &expired, false),
                (layer, &forged, false),
                (no_turns, &forged, false),
                (layer, &forged, true),
                (no_turns, &forged, true),
            ];
            for (rates, (server, bad, logs_in)) in rates.iter_mut().zip(turns) {
                rates.push(turn(server, &signer, bad, logs_in).await);
            }
        }
        println!("{name}");
        println!(
            "  8 users' requests a second, beside expired tokens: {:.0}",
            median(&rates[0])
        );
        println!(
            "  kept beside forged ones, without turns: {:.2}",
            ratio(&rates[2], &rates[0])
        );
        let kept = ratio(&rates[1], &rates[0]);
        match limit {
            Limit::DirectlyInside => println!("  => kept beside forged ones: {kept:.2}"),
            _ => report_target("kept beside forged ones", kept, 0.8..),
        }
        report_target(
            "first logins, of their rate without turns",
            ratio(&rates[3], &rates[4]),
            0.34..,
        );
    }
}

fn start_servers(signer: &Arc<Signer>, threads: usize, limit: Limit) -> [SocketAddr; 2] {
    async fn verify(
        State(verifier): State<Verifier>,
        request: Request,
        next: Next,
    ) -> Result<axum::response::Response, StatusCode> {
        let header = request.headers()["authorization"].to_str().unwrap();
        let verified = verifier.verify(&header["Bearer ".len()..]).await;
        verified.map_err(|error| error.status())?;
        Ok(next.run(request).await)
    }
    let runtime = match threads {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        _ => runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .enable_all()
            .build(),
    };
    let runtime = runtime.unwrap();
    let addresses = {
        let _context = runtime.enter();
        let settings = KeyServer::start(&[signer]).verifier();
        let [first, second] = [(); 2].map(|()| settings.clone().build().unwrap());
        let (auth, no_turns) = (
            Web3AuthLayer::from(first),
            from_fn_with_state(second, verify),
        );
        let (routes, four) = (
            Router::new().route("/", get(async || ())),
            ConcurrencyLimitLayer::new(4),
        );
        let apps = match limit {
            Limit::None => [routes.clone().layer(auth), routes.layer(no_turns)],
            Limit::OwnLayer => [
                routes.clone().layer(four.clone()).layer(auth),
                routes.layer(four).layer(no_turns),
            ],
            Limit::DirectlyInside => [
                routes.clone().layer((auth, four.clone())),
                routes.layer((no_turns, four)),
            ],
        };
        // Otherwise Axum would build the layers anew for each request, each with a limit of its own.
        apps.map(|app| serve(app.with_state(())))
    };
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    addresses
}

/// The rate of the logged-in users' requests or, with `logs_in`, of one more connection's logins.
async fn turn(server: SocketAddr, signer: &Signer, bad: &str, logs_in: bool) -> f64 {
    let mut connections = Vec::new();
    for user in 0..8 {
        connections.push((vec![signer.token(user, Kind::Valid)], "200", !logs_in));
    }
    connections.extend(vec![(vec![bad.to_owned()], "401", false); 64]);
    if logs_in {
        // Far more than a turn can use, so none is repeated.
        let tokens = (0..500).map(|user| signer.token(user, Kind::Valid));
        connections.push((tokens.collect(), "200", true));
    }
    // Counting starts once every connection is open and every user's token is cached.
    let start = Instant::now() + TURN / 3;
    let mut clients = JoinSet::new();
    for (tokens, status, is_counted) in connections {
        clients.spawn(async move {
            client(server, tokens, status, start).await * usize::from(is_counted)
        });
    }
    clients.join_all().await.iter().sum::<usize>() as f64 / TURN.as_secs_f64()
}

/// Sends one request at a time, and counts those answered in the turn from `start`.
async fn client(server: SocketAddr, tokens: Vec<String>, status: &str, start: Instant) -> usize {
    let request = |token| format!("GET / HTTP/1.1\r\nauthorization: Bearer {token}\r\n\r\n");
    let requests: Vec<String> = tokens.iter().map(request).collect();
    let mut socket = TcpStream::connect(server).await.unwrap();
    let (mut reply, mut count) = ([0; 1024], 0);
    for request in requests.iter().cycle() {
        socket.write_all(request.as_bytes()).await.unwrap();
        // On loopback, so short a reply comes in one piece.
        let length = socket.read(&mut reply).await.unwrap();
        assert_eq!(
            &reply[..length]["HTTP/1.1 ".len()..][..3],
            status.as_bytes()
        );
        match Instant::now().checked_duration_since(start) {
            Some(time) if time > TURN => break,
            counts => count += usize::from(counts.is_some()),
        }
    }
    count
}

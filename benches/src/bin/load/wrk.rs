//! Axum on loopback under `wrk`, with and without the layer, sent the same requests from 1,000
//! users.
//!
//! A shared machine's speed can swing by a third from one second to the next, which drowns the
//! difference between two runs. So one run of `wrk` meets every router, taking turns of 100 ms.

use std::{
    fs,
    net::SocketAddr,
    path::Path,
    process::Command,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use axum::{Extension, Router, ServiceExt as _, extract::Request, routing::get};
use tower::{Service as _, service_fn};
use tower_web3auth::{IdentityClaims, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{KeyServer, Kind, Signer, listen},
    median, ratio, report_target,
};

const USERS: usize = 1000;
const TURN: Duration = Duration::from_millis(100);
const ROUNDS: u32 = 150;
const NAMES: [&str; 3] = [
    "without the layer",
    "with the layer",
    "with only axum::Extension",
];

static ROUTER_IN_TURN: AtomicUsize = AtomicUsize::new(0);
static REQUESTS: AtomicUsize = AtomicUsize::new(0);

pub async fn measure(runtime: &str) {
    let signer = Signer::new(0);
    let layer = Web3AuthLayer::from(KeyServer::start(&[&signer]).verifier().build().unwrap());
    let server = serve_in_turns([
        Router::new().route("/", get(async || "ok")),
        Router::new()
            .route("/", get(async |_: IdentityClaims| "ok"))
            .layer(layer),
        // What Axum charges for any layer that hands a handler a value.
        Router::new()
            .route("/", get(async |_: Extension<u8>| "ok"))
            .layer(Extension(0_u8)),
    ]);
    let script = std::env::temp_dir().join(format!("tower-web3auth-{}.lua", std::process::id()));
    fs::write(&script, wrk_script(&signer)).unwrap();

    for connections in [64, 1000] {
        // Fills the cache.
        ROUTER_IN_TURN.store(1, Relaxed);
        wrk(server, connections, 1, &script).await;
        let mut p99s = Vec::new();
        for index in 0..NAMES.len() {
            ROUTER_IN_TURN.store(index, Relaxed);
            p99s.push(wrk(server, connections, 5, &script).await);
        }
        let seconds = (TURN * ROUNDS).as_secs() * NAMES.len() as u64 + 5;
        let (_, rates) = tokio::join!(wrk(server, connections, seconds, &script), take_turns());
        println!("{runtime}, {connections} connections");
        for (index, name) in NAMES.iter().enumerate() {
            let (rate, kept) = (median(&rates[index]), ratio(&rates[index], &rates[0]));
            println!(
                "  {name:26}{rate:7.0} requests/s  {kept:.3}  p99 {:.2} ms",
                p99s[index]
            );
        }
        report_target("throughput kept", ratio(&rates[1], &rates[0]), 0.9..);
    }
    fs::remove_file(script).unwrap();
}

fn serve_in_turns(routers: [Router; 3]) -> SocketAddr {
    // `axum::serve` does the same to a router, so that handlers are boxed once.
    let routers: &[Router] = Vec::from(routers.map(|router| router.with_state(()))).leak();
    let dispatch = service_fn(move |request: Request| {
        REQUESTS.fetch_add(1, Relaxed);
        routers[ROUTER_IN_TURN.load(Relaxed)].clone().call(request)
    });
    let (listener, address) = listen();
    tokio::spawn(axum::serve(listener, dispatch.into_make_service()).into_future());
    address
}

/// Each router's requests per second in each round.
async fn take_turns() -> [Vec<f64>; 3] {
    let turns = || {
        std::thread::sleep(Duration::from_secs(2));
        let mut rates = [const { Vec::new() }; 3];
        for round in 0..ROUNDS as usize {
            for index in (0..NAMES.len()).map(|index| (index + round) % NAMES.len()) {
                ROUTER_IN_TURN.store(index, Relaxed);
                let (start, before) = (Instant::now(), REQUESTS.load(Relaxed));
                std::thread::sleep(TURN);
                let served = REQUESTS.load(Relaxed) - before;
                assert!(served > 0, "wrk is not running");
                rates[index].push(served as f64 / start.elapsed().as_secs_f64());
            }
        }
        rates
    };
    tokio::task::spawn_blocking(turns).await.unwrap()
}

/// Returns the p99 latency in milliseconds, and fails unless every request got a 200.
async fn wrk(server: SocketAddr, connections: usize, seconds: u64, script: &Path) -> f64 {
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        &format!("-d{seconds}s"),
        &format!("-c{connections}"),
        "-s",
    ]);
    wrk.arg(script).arg(format!("http://{server}/"));
    let output = tokio::task::spawn_blocking(move || wrk.output())
        .await
        .unwrap();
    let output = String::from_utf8(output.expect("install wrk").stdout).unwrap();
    let p99 = output
        .lines()
        .find_map(|line| line.strip_prefix("0 failed, p99 "));
    p99.unwrap_or_else(|| panic!("{output}")).parse().unwrap()
}

fn wrk_script(signer: &Signer) -> String {
    let tokens = (0..USERS).map(|user| format!("'{}',", signer.token(user, Kind::Valid)));
    format!(
        "local requests, sent = {{ {} }}, 0
        function init()
          for i, token in ipairs(requests) do
            requests[i] = wrk.format('GET', '/', {{ Authorization = 'Bearer ' .. token }})
          end
        end
        function request()
          sent = sent + 1
          return requests[sent % #requests + 1]
        end
        function done(summary, latency)
          local e = summary.errors
          local failed = e.connect + e.read + e.write + e.status + e.timeout
          print(failed .. ' failed, p99 ' .. latency:percentile(99) / 1000)
        end",
        tokens.collect::<String>()
    )
}

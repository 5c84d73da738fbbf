//! Over a million HTTP requests on loopback, while keys rotate and the key server fails. It exits
//! with an error at the first wrong answer, and stops by itself.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use axum::{Router, routing::get};
use http::{Request, StatusCode};
use http_body_util::BodyExt as _;
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, sync::RwLock, task::JoinSet, time::sleep};
use tower_web3auth::{IdentityClaims, KeyStatus, Verifier, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{Answer, KeyServer, Kind, Signer, serve},
    memory::{MIB, resident_bytes},
};

const ROTATIONS: usize = 120;
const REQUESTS_PER_PHASE: usize = 2500;
const USERS_PER_KEY: usize = 150;
const CLIENTS: usize = 8;
const COOLDOWN: Duration = Duration::from_millis(20);
const MAX_STALE: Duration = Duration::from_secs(3);
const TIME_LIMIT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Expect {
    Accepted,
    Refused,
    /// A valid token, in an outage that is about to outlast `max_stale`.
    AcceptedOr503,
    /// A valid token, once the outage has outlasted it.
    Unavailable,
}

/// Tokens and the user that each names.
type Tokens = Vec<(String, String)>;

#[derive(Default)]
struct Traffic {
    /// Clients hold it over each request, so a change applies to whole requests.
    mix: RwLock<Vec<(Expect, Tokens)>>,
    sent: AtomicUsize,
    answers: Mutex<BTreeMap<(Expect, u16), usize>>,
}

#[tokio::main]
async fn main() {
    let (start, mut key) = (Instant::now(), Signer::new(0));
    let keys = KeyServer::start(&[&key]);
    // The cache is small, so that it is full before memory is first read.
    let verifier = keys
        .verifier()
        .refresh_interval(Duration::from_millis(50))
        .refetch_cooldown(COOLDOWN)
        .fetch_timeout(Duration::from_millis(250))
        .max_stale(MAX_STALE)
        .cache_bytes(512 << 10)
        .build()
        .unwrap();
    let whoami = async |claims: IdentityClaims| claims.user_id().unwrap().to_owned();
    let app = Router::new().route("/", get(whoami));
    let server = serve(app.layer(Web3AuthLayer::from(verifier.clone())));

    let soak = Soak {
        keys,
        verifier,
        traffic: Arc::default(),
    };
    soak.send([(Expect::Accepted, &tokens(&key, Kind::Valid))])
        .await;
    let mut clients = JoinSet::new();
    for _ in 0..CLIENTS {
        clients.spawn(client(server, Arc::clone(&soak.traffic)));
    }
    let mut resident = Vec::new();
    let rotations = async {
        for rotation in 1..=ROTATIONS {
            key = soak.rotate(&key, rotation).await;
            if rotation % (ROTATIONS / 4) == 0 {
                resident.push(resident_bytes() / MIB);
            }
        }
    };
    tokio::select! {
        () = rotations => {}
        stopped = clients.join_next() => panic!("a client stopped: {stopped:?}, with {:?}", soak.verifier.status()[0]),
        () = sleep(TIME_LIMIT) => panic!("out of time"),
    }
    clients.shutdown().await;

    let sent = soak.traffic.sent.load(Relaxed);
    println!(
        "{sent} requests, {ROTATIONS} rotations and as many outages, in {:.0?}",
        start.elapsed()
    );
    for ((expected, status), count) in soak.traffic.answers.lock().unwrap().iter() {
        println!("  {expected:?} -> {status}: {count}");
    }
    println!("resident MiB after each quarter: {resident:.1?}");
    assert!(sent >= 1_000_000);
    assert!(resident[3] <= resident[0] * 1.1, "memory is not flat");
}

struct Soak {
    keys: KeyServer,
    verifier: Verifier,
    traffic: Arc<Traffic>,
}

impl Soak {
    async fn rotate(&self, old_key: &Signer, rotation: usize) -> Signer {
        use Expect::*;
        let key = Signer::new(rotation);
        let (old, new) = (tokens(old_key, Kind::Valid), tokens(&key, Kind::Valid));
        let mut bad = tokens(&Signer::new(rotation), Kind::Valid);
        bad.extend(
            [Kind::Expired, Kind::Foreign]
                .into_iter()
                .flat_map(|kind| tokens(&key, kind)),
        );

        // Unknown `kid`s pause for a cooldown, after which a new key must serve its first request.
        self.send([(Accepted, &old)]).await;
        self.verifier.refresh().await.unwrap();
        sleep(2 * COOLDOWN).await;
        self.keys.publish(&[old_key, &key]);
        self.phase([(Accepted, &old), (Accepted, &new), (Refused, &bad)])
            .await;

        self.send([(Accepted, &new)]).await;
        self.keys.publish(&[&key]);
        self.until(|keys| keys.key_ids() == [key.kid.clone()]).await;
        let after_withdrawal = [(Accepted, &new), (Refused, &old), (Refused, &bad)];
        self.phase(after_withdrawal).await;

        self.keys.answer(fault(rotation));
        self.until(|keys| keys.last_error().is_some()).await;
        self.phase(after_withdrawal).await;
        if rotation.is_multiple_of(15) {
            self.until(|keys| keys.age().unwrap() > MAX_STALE.mul_f64(0.8))
                .await;
            self.send([(AcceptedOr503, &new), (Refused, &old)]).await;
            self.until(|keys| !keys.is_ready()).await;
            self.phase([(Unavailable, &new), (Refused, &old)]).await;
            self.send([(AcceptedOr503, &new), (Refused, &old)]).await;
        }
        self.keys.publish(&[&key]);
        self.until(|keys| keys.last_error().is_none()).await;
        self.phase(after_withdrawal).await;
        key
    }

    async fn send<const N: usize>(&self, mix: [(Expect, &Tokens); N]) {
        *self.traffic.mix.write().await =
            mix.map(|(expect, tokens)| (expect, tokens.clone())).into();
    }

    async fn phase<const N: usize>(&self, mix: [(Expect, &Tokens); N]) {
        self.send(mix).await;
        let goal = self.traffic.sent.load(Relaxed) + REQUESTS_PER_PHASE;
        // Clients wait on a hung key server, so on a slow host the phase could outlast the keys.
        let is_late = |keys: &KeyStatus| keys.is_ready() && keys.age() > Some(MAX_STALE * 2 / 3);
        self.until(|keys| self.traffic.sent.load(Relaxed) >= goal || is_late(keys))
            .await;
    }

    async fn until(&self, holds: impl Fn(&KeyStatus) -> bool) {
        while !holds(&self.verifier.status()[0]) {
            sleep(Duration::from_millis(2)).await;
        }
    }
}

fn tokens(signer: &Signer, kind: Kind) -> Tokens {
    let users = 0..USERS_PER_KEY;
    users
        .map(|user| (signer.token(user, kind), format!("{user:06}@example.com")))
        .collect()
}

fn fault(rotation: usize) -> Answer {
    let (status, body) = match rotation % 7 {
        0 => return None,
        1 => (StatusCode::INTERNAL_SERVER_ERROR, ""),
        2 => (StatusCode::TOO_MANY_REQUESTS, ""),
        3 => (StatusCode::NOT_FOUND, ""),
        4 => (StatusCode::OK, "<html>"),
        5 => (StatusCode::OK, r#"{"keys":[{"kty""#),
        _ => (StatusCode::OK, r#"{"keys":[]}"#),
    };
    Some((status, body.to_owned()))
}

async fn client(server: SocketAddr, traffic: Arc<Traffic>) {
    let stream = TokioIo::new(TcpStream::connect(server).await.unwrap());
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    loop {
        let mix = traffic.mix.read().await;
        let (expected, tokens) = fastrand::choice(mix.iter()).unwrap();
        let (token, user) = fastrand::choice(tokens).unwrap();
        let request = Request::get("/").header("authorization", format!("Bearer {token}"));
        sender.ready().await.unwrap();
        let response = sender
            .send_request(request.body(String::new()).unwrap())
            .await
            .unwrap();
        let status = response.status().as_u16();
        let body = response.into_body().collect().await.unwrap().to_bytes();
        match (expected, status) {
            (Expect::Accepted | Expect::AcceptedOr503, 200) => assert_eq!(body, user.as_bytes()),
            (Expect::AcceptedOr503 | Expect::Unavailable, 503) | (Expect::Refused, 401 | 503) => {}
            _ => panic!("expected {expected:?}, got {status}: {body:?}"),
        }
        *traffic
            .answers
            .lock()
            .unwrap()
            .entry((*expected, status))
            .or_default() += 1;
        traffic.sent.fetch_add(1, Relaxed);
    }
}

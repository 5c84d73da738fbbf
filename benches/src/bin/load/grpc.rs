//! Tonic servers on generated code, each with a client in this process that sends the same calls from
//! 1,000 users. The servers take short turns.

use std::{hint::black_box, sync::Arc, time::Instant};

use futures_util::{
    StreamExt as _,
    stream::{self, Empty},
};
use http::request::Parts;
use tokio::task::{JoinSet, yield_now};
use tonic::{
    Request, Response, Status, Streaming,
    metadata::AsciiMetadataValue,
    transport::{Channel, Server, server::TcpIncoming},
};
use tower::{Layer as _, layer::util::Identity};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{KeyServer, Kind, Signer, listen},
    median, ratio, report_target,
};

use crate::generated::{
    Address, Total,
    wallets_client::WalletsClient,
    wallets_server::{Wallets, WalletsServer},
};

const USERS: usize = 1000;
const CALLS_IN_A_TURN: usize = 400;
const ROUNDS: usize = 200;
const NAMES: [&str; 3] = ["with no layer", "with Web3AuthLayer", "with a rule too"];

#[derive(Clone, Copy)]
enum Work {
    Unary,
    /// Tonic's client packs the messages that are ready into one frame.
    PackedStream,
    FrameByFrameStream,
}

macro_rules! serve {
    ($layers:expr) => {{
        let (listener, address) = listen();
        let server = Server::builder().add_service($layers.layer(WalletsServer::new(Service)));
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        tokio::spawn(server.serve_with_incoming(incoming));
        let channel = Channel::from_shared(format!("http://{address}")).unwrap();
        WalletsClient::new(channel.connect_lazy())
    }};
}

pub async fn measure(name: &str, wanted: &str) {
    let signer = Signer::new(0);
    let auth = Web3AuthLayer::from(KeyServer::start(&[&signer]).verifier().build().unwrap());
    let members = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| Ok::<_, AuthError>(()));
    let clients = [
        serve!(Identity::new()),
        serve!(auth),
        serve!((auth, members)),
    ];
    let bearer = |user| format!("Bearer {}", signer.token(user, Kind::Valid));
    let tokens: Arc<[_]> = (0..USERS).map(|u| bearer(u).parse().unwrap()).collect();
    // Fills the cache, which the servers share.
    for token in tokens.iter() {
        let call = authorized(Address::default(), token);
        clients[1].clone().check(call).await.unwrap();
    }

    let (for_calls, for_messages) = (&[(1, 0.95), (2, 0.92)][..], &[(2, 0.9)][..]);
    for (work, callers, title, targets) in [
        (Work::Unary, 1, "unary calls, one at a time", for_calls),
        (Work::Unary, 16, "unary calls, 16 at a time", for_calls),
        (Work::PackedStream, 16, "packed messages", for_messages),
        (
            Work::FrameByFrameStream,
            16,
            "a frame for each message",
            for_messages,
        ),
    ] {
        let title = format!("{name}, {title}");
        if !title.contains(wanted) {
            continue;
        }
        let mut rates = [const { Vec::new() }; NAMES.len()];
        for round in 0..ROUNDS {
            for index in (0..NAMES.len()).map(|index| (index + round) % NAMES.len()) {
                let rate = take_turn(work, callers, &clients[index], &tokens).await;
                rates[index].push(rate);
            }
        }
        println!("{title}");
        for (name, own) in NAMES.iter().zip(&rates) {
            let (rate, kept) = (median(own), ratio(own, &rates[0]));
            println!("  {name:26}{rate:9.0} a second  {kept:.3}");
        }
        for &(index, least) in targets {
            report_target(NAMES[index], ratio(&rates[index], &rates[0]), least..);
        }
    }
}

/// Returns the calls or messages per second, and fails unless every one is answered or counted.
async fn take_turn(
    work: Work,
    callers: usize,
    client: &WalletsClient<Channel>,
    tokens: &Arc<[AsciiMetadataValue]>,
) -> f64 {
    let (start, mut tasks) = (Instant::now(), JoinSet::new());
    for _ in 0..callers {
        tasks.spawn(call(work, callers, client.clone(), Arc::clone(tokens)));
    }
    let done: usize = tasks.join_all().await.into_iter().sum();
    done as f64 / start.elapsed().as_secs_f64()
}

async fn call(
    work: Work,
    callers: usize,
    mut client: WalletsClient<Channel>,
    tokens: Arc<[AsciiMetadataValue]>,
) -> usize {
    let any_token = || &tokens[fastrand::usize(..USERS)];
    let message = Address {
        text: "a small message".to_owned(),
    };
    let (count, messages) = match work {
        Work::Unary => {
            let calls = CALLS_IN_A_TURN / callers;
            for _ in 0..calls {
                let reply = client.check(authorized(message.clone(), any_token())).await;
                assert_eq!(reply.unwrap().get_ref(), &message);
            }
            return calls;
        }
        Work::PackedStream => (5000, stream::repeat(message).left_stream()),
        Work::FrameByFrameStream => {
            // Hyper closes a connection on which many smaller frames wait to be read.
            let text = "x".repeat(256);
            let paced = stream::repeat(Address { text }).then(async |message| {
                yield_now().await;
                message
            });
            (100, paced.right_stream())
        }
    };
    let total = client.check_all(authorized(messages.take(count), any_token()));
    assert_eq!(total.await.unwrap().get_ref().count, count as u64);
    count
}

fn authorized<T>(message: T, bearer: &AsciiMetadataValue) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("authorization", bearer.clone());
    request
}

struct Service;

type Unused = Empty<Result<Address, Status>>;

#[tonic::async_trait]
impl Wallets for Service {
    async fn check(&self, request: Request<Address>) -> Result<Response<Address>, Status> {
        black_box(request.extensions().get::<IdentityClaims>().cloned());
        Ok(Response::new(request.into_inner()))
    }

    async fn check_all(
        &self,
        call: Request<Streaming<Address>>,
    ) -> Result<Response<Total>, Status> {
        let (mut messages, mut count) = (call.into_inner(), 0);
        while messages.message().await?.is_some() {
            count += 1;
        }
        Ok(Response::new(Total { count }))
    }

    type CheckEachStream = Unused;
    type WatchStream = Unused;

    async fn check_each(&self, _: Request<Streaming<Address>>) -> Result<Response<Unused>, Status> {
        Err(Status::unimplemented("not measured"))
    }

    async fn watch(&self, _: Request<Address>) -> Result<Response<Unused>, Status> {
        Err(Status::unimplemented("not measured"))
    }

    async fn ban(&self, _: Request<Address>) -> Result<Response<Address>, Status> {
        Err(Status::unimplemented("not measured"))
    }
}

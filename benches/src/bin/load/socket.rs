//! Axum servers that echo on WebSockets, each with clients in this process. The servers take short turns.

use std::{net::SocketAddr, time::Instant};

use axum::{Router, extract::WebSocketUpgrade, routing::any, serve::ListenerExt as _};
use futures_util::{SinkExt as _, StreamExt as _};
use http::request::Parts;
use tokio::{net::TcpStream, task::JoinSet};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{ClientRequestBuilder, Message},
};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{KeyServer, Kind, Signer, listen},
    median, ratio, report_target,
};

const SOCKETS: usize = 16;
const ECHOES_IN_A_TURN: usize = 100;
const ROUNDS: usize = 200;
const NAMES: [&str; 2] = ["with no layer", "with both layers"];

type Socket = WebSocketStream<TcpStream>;

pub async fn measure(title: &str) {
    let signer = Signer::new(0);
    let auth = Web3AuthLayer::from(KeyServer::start(&[&signer]).verifier().build().unwrap());
    let members = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| Ok::<_, AuthError>(()));
    let echo = Router::new().fallback(any(async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                let _ = socket.send(message).await;
            }
        })
    }));
    let mut clients = [const { Vec::new() }; NAMES.len()];
    for (app, sockets) in [echo.clone(), echo.layer((auth, members))]
        .into_iter()
        .zip(&mut clients)
    {
        let (listener, address) = listen();
        let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
        tokio::spawn(axum::serve(listener, app).into_future());
        for user in 0..SOCKETS {
            sockets.push(connect(address, &signer.token(user, Kind::Valid)).await);
        }
    }

    let mut rates = [const { Vec::new() }; NAMES.len()];
    for round in 0..ROUNDS {
        for index in (0..NAMES.len()).map(|index| (index + round) % NAMES.len()) {
            let start = Instant::now();
            let turns: JoinSet<_> = clients[index].drain(..).map(take_turn).collect();
            clients[index] = turns.join_all().await;
            rates[index].push((SOCKETS * ECHOES_IN_A_TURN) as f64 / start.elapsed().as_secs_f64());
        }
    }
    println!("{title}, {SOCKETS} at a time");
    for (name, own) in NAMES.iter().zip(&rates) {
        println!("  {name:26}{:9.0} echoes a second", median(own));
    }
    report_target("rate kept", ratio(&rates[1], &rates[0]), 0.95..);
}

async fn connect(address: SocketAddr, token: &str) -> Socket {
    let request = ClientRequestBuilder::new(format!("ws://{address}/").parse().unwrap());
    let request = request.with_header("authorization", format!("Bearer {token}"));
    let stream = TcpStream::connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    tokio_tungstenite::client_async(request, stream)
        .await
        .unwrap()
        .0
}

/// Fails unless every message comes back.
async fn take_turn(mut socket: Socket) -> Socket {
    let message = Message::text("a small message");
    for _ in 0..ECHOES_IN_A_TURN {
        socket.send(message.clone()).await.unwrap();
        assert_eq!(socket.next().await.unwrap().unwrap(), message);
    }
    socket
}

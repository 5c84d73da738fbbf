//! The layer closes a socket whose handler knows nothing of logins.

use axum::{
    Router,
    extract::{
        Request,
        ws::{self, WebSocket, WebSocketUpgrade},
    },
    routing::any,
};
use futures_util::{FutureExt as _, SinkExt as _, StreamExt as _};
use http_body_util::Empty;
use hyper::{client::conn, upgrade::Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::TcpStream,
    sync::mpsc,
    time::timeout,
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, protocol::Role},
};

use super::*;
use crate::cache::SetClock;

type Client = WebSocketStream<TokioIo<Upgraded>>;

struct World {
    db: Database,
    clock: SetClock,
    token: String,
    server: Server,
    /// Each request's extensions hold a clone.
    witness: Arc<()>,
}

impl World {
    async fn new(routes: Router) -> Self {
        let (signer, clock, db) = (Signer::new("k"), SetClock::default(), Database::default());
        let auth = Web3AuthLayer::from(offline(&signer).clock(clock.reader()).build().unwrap());
        let (witness, members) = (Arc::new(()), db.members().recheck_every(SECOND / 20));
        let weak = Arc::downgrade(&witness);
        let mark = tower::util::MapRequestLayer::new(move |mut request: Request| {
            request.extensions_mut().insert(weak.upgrade());
            request
        });
        let app = routes.layer((mark, auth.policy(|_, _| true), members));
        let (listener, address) = listen().await;
        tokio::spawn(axum::serve(listener, app).into_future());
        let (token, server) = (signer.valid(), Server(address));
        Self {
            db,
            clock,
            token,
            server,
            witness,
        }
    }

    async fn serving<F>(
        handler: impl FnOnce(WebSocket, IdentityClaims) -> F + Clone + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let upgrade = async |claims: IdentityClaims, upgrade: WebSocketUpgrade| {
            upgrade.on_upgrade(|socket| handler(socket, claims))
        };
        Self::new(Router::new().route("/", any(upgrade))).await
    }

    async fn upgrade(&self, protocol: &'static str, is_http2: bool) -> TokioIo<Upgraded> {
        let stream = TokioIo::new(TcpStream::connect(self.server.0).await.unwrap());
        let mut request = bearer(&self.token);
        if protocol == "websocket" {
            request = request
                .header("sec-websocket-version", "13")
                .header("sec-websocket-key", "a");
        }
        let response = if is_http2 {
            let (mut sender, connection) = conn::http2::handshake(TokioExecutor::new(), stream)
                .await
                .unwrap();
            tokio::spawn(connection);
            let request = request.method("CONNECT").uri("http://a/");
            let request = request.extension(hyper::ext::Protocol::from_static(protocol));
            sender
                .send_request(request.body(Empty::<&[u8]>::new()).unwrap())
                .await
        } else {
            let (mut sender, connection) = conn::http1::handshake(stream).await.unwrap();
            tokio::spawn(connection.with_upgrades());
            let request = request
                .header("connection", "upgrade")
                .header("upgrade", protocol);
            sender
                .send_request(request.body(Empty::<&[u8]>::new()).unwrap())
                .await
        };
        TokioIo::new(hyper::upgrade::on(response.unwrap()).await.unwrap())
    }

    async fn connect(&self, is_http2: bool) -> Client {
        let io = self.upgrade("websocket", is_http2).await;
        Client::from_raw_socket(io, Role::Client, None).await
    }

    async fn ban(&self) {
        self.db.set(Row::Banned);
        self.db.claims().ended().await;
    }

    async fn assert_nothing_is_kept(&self) {
        until("the request is dropped", || {
            Arc::strong_count(&self.witness) == 1
        })
        .await;
    }
}

async fn echo(mut socket: WebSocket, _: IdentityClaims) {
    while let Some(Ok(message)) = socket.recv().await {
        let _ = socket.send(message).await;
    }
}

/// The messages before the close frame, and its code and reason.
async fn until_closed(client: &mut Client) -> (Vec<Message>, (u16, String)) {
    let mut messages = Vec::new();
    loop {
        match timeout(MINUTE, client.next())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
        {
            Message::Close(Some(frame)) => {
                return (messages, (frame.code.into(), frame.reason.to_string()));
            }
            message => messages.push(message),
        }
    }
}

fn closed(reason: &str) -> (u16, String) {
    (1008, reason.into())
}

#[tokio::test]
async fn a_good_login_echoes_messages_of_every_size_and_leaves_nothing_behind() {
    for is_http2 in [false, true] {
        let world = World::serving(echo).await;
        let mut client = world.connect(is_http2).await;
        for size in [0, 125, 126, 65_535, 65_536, 3 << 20] {
            let message = Message::binary(vec![0x88; size]);
            client.send(message.clone()).await.unwrap();
            assert_eq!(client.next().await.unwrap().unwrap(), message);
        }
        until("rechecks", || world.db.queries().len() > 3).await;
        client.close(None).await.unwrap();
        assert!(client.next().await.unwrap().unwrap().is_close());
        world.assert_nothing_is_kept().await;
    }
}

/// As under TLS, nothing reaches the client until it is flushed.
#[tokio::test(start_paused = true)]
async fn a_buffered_connection_passes_messages_and_the_close_frame() {
    use tokio_tungstenite::{client_async, tungstenite::ClientRequestBuilder};

    let ((auth, token), db) = (login(), Database::default());
    let upgrade = async |claims: IdentityClaims, upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(|socket| echo(socket, claims))
    };
    let app = Router::new().route("/", any(upgrade));
    let app = hyper_util::service::TowerToHyperService::new(app.layer((auth, db.members())));
    let (near, far) = tokio::io::duplex(4096);
    let far = TokioIo::new(tokio::io::BufWriter::new(far));
    let server = hyper::server::conn::http1::Builder::new().serve_connection(far, app);
    tokio::spawn(server.with_upgrades());
    let request = ClientRequestBuilder::new("ws://a/".parse().unwrap());
    let request = request.with_header("authorization", format!("Bearer {token}"));
    let (mut client, _) = client_async(request, near).await.unwrap();
    client.send("ping".into()).await.unwrap();
    let echoed = timeout(SECOND, client.next()).await.unwrap();
    assert_eq!(echoed.unwrap().unwrap(), "ping".into());
    db.set(Row::Banned);
    let last = timeout(MINUTE, client.next()).await.unwrap();
    assert!(matches!(last, Some(Ok(Message::Close(Some(frame)))) if frame.reason == "forbidden"));
}

#[tokio::test]
async fn at_a_ban_or_an_expiry_the_handler_reads_nothing_more_and_the_client_gets_1008() {
    let case = async |is_http2, reason| {
        let (sender, mut reads) = mpsc::unbounded_channel();
        let world = World::serving(async move |mut socket, _| {
            while sender
                .send(socket.recv().await.unwrap().map_err(|e| e.to_string()))
                .is_ok()
            {
                sleep(SECOND / 100).await;
            }
        })
        .await;
        let mut client = world.connect(is_http2).await;
        client.send("before".into()).await.unwrap();
        assert_eq!(reads.recv().await.unwrap(), Ok("before".into()));
        match reason {
            "forbidden" => world.ban().await,
            _ => world.clock.step(3600),
        }
        for _ in 0..100 {
            client.send("after".into()).await.unwrap();
        }
        assert_eq!(until_closed(&mut client).await, (vec![], closed(reason)));
        assert_says(reads.recv().await.unwrap().unwrap_err(), reason);
        world.assert_nothing_is_kept().await;
    };
    tokio::join!(
        case(false, "forbidden"),
        case(true, "forbidden"),
        case(false, "expired_token"),
        case(true, "expired_token")
    );
}

#[tokio::test]
async fn a_slow_handler_cannot_be_handed_a_store_of_messages_to_act_on_after_the_ban() {
    let (sender, mut counts) = mpsc::unbounded_channel();
    let world = World::serving(async move |mut socket, claims| {
        let mut taken = 0;
        while let Some(Ok(_)) = socket.recv().await {
            taken += 1;
            if taken == 17 {
                sender.send(taken).unwrap();
                claims.ended().await;
            }
        }
        sender.send(taken).unwrap();
    })
    .await;
    let mut client = world.connect(false).await;
    // A read ends inside this one.
    client.feed(vec![0x7f; 50_000].into()).await.unwrap();
    for _ in 0..1000 {
        client.feed("a".into()).await.unwrap();
    }
    client.flush().await.unwrap();
    assert_eq!(counts.recv().await, Some(17));
    world.ban().await;
    assert!(counts.recv().await.unwrap() <= 17 + 16);
}

#[tokio::test]
async fn a_rule_closes_a_socket_whose_token_the_apps_own_middleware_admitted() {
    let mut world = World::serving(echo).await;
    let (auth, token) = login();
    let admit = axum::middleware::map_request(move |request: Request| {
        let (auth, token) = (auth.clone(), token.clone());
        async move {
            let (mut head, body) = request.into_parts();
            auth.admit(&token, &mut head).await.unwrap();
            Request::from_parts(head, body)
        }
    });
    let upgrade = async |claims, upgrade: WebSocketUpgrade| upgrade.on_upgrade(|s| echo(s, claims));
    let layers = (admit, world.db.members().recheck_every(SECOND / 20));
    world.server = serve(Router::new().fallback(upgrade).layer(layers)).await;
    let mut client = world.connect(false).await;
    world.ban().await;
    assert_eq!(until_closed(&mut client).await.1, closed("forbidden"));
}

#[tokio::test]
async fn a_socket_is_closed_whether_its_handler_sleeps_or_leaves() {
    let case = async |manner| {
        let world = World::serving(async move |mut socket, claims| {
            socket.send("hello".into()).await.unwrap();
            claims.ended().await;
            if manner == "sleeps" {
                sleep(HOUR).await;
            }
        })
        .await;
        let mut client = world.connect(false).await;
        client.next().await;
        world.ban().await;
        assert_eq!(until_closed(&mut client).await.1, closed("forbidden"));
    };
    tokio::join!(case("sleeps"), case("leaves"));
}

#[tokio::test]
async fn a_handlers_own_close_frame_wins_even_behind_messages_that_are_not_sent() {
    for is_http2 in [false, true] {
        let world = World::serving(async |mut socket, claims| {
            claims.ended().await;
            socket.send("secret".into()).await.unwrap();
            for _ in 0..100 {
                socket.feed("secret".into()).await.unwrap();
            }
            let frame = ws::CloseFrame {
                code: 4001,
                reason: "own".into(),
            };
            socket.send(ws::Message::Close(Some(frame))).await.unwrap();
        })
        .await;
        let mut client = world.connect(is_http2).await;
        world.ban().await;
        assert_eq!(
            until_closed(&mut client).await,
            (vec![], (4001, "own".into()))
        );
        let mut rest = Vec::new();
        client.get_mut().read_to_end(&mut rest).await.unwrap();
        assert_eq!(rest, b"");
    }
}

#[tokio::test]
async fn a_handler_that_sends_on_loses_few_messages_before_it_is_told() {
    let (sender, mut outcomes) = mpsc::unbounded_channel();
    let world = World::serving(async move |mut socket, claims| {
        claims.ended().await;
        let mut lost = 0;
        while socket.send("secret".into()).await.is_ok() {
            lost += 1;
        }
        sender.send(lost).unwrap();
    })
    .await;
    let mut client = world.connect(false).await;
    world.ban().await;
    assert_eq!(
        until_closed(&mut client).await,
        (vec![], closed("forbidden"))
    );
    assert_eq!(outcomes.recv().await, Some(8));
}

#[tokio::test]
async fn a_message_that_has_begun_is_finished_and_a_peer_that_does_not_read_is_dropped() {
    const SIZE: usize = 12 << 20;
    let case = async |reads_after: Option<Duration>| {
        let (sender, mut events) = mpsc::unbounded_channel();
        let world = World::serving(async move |mut socket, _| {
            let mut sending =
                std::pin::pin!(async { while socket.send(vec![7; SIZE].into()).await.is_ok() {} });
            assert!(sending.as_mut().now_or_never().is_none());
            sender.send("begun").unwrap();
            sending.await;
            sender.send("failed").unwrap();
        })
        .await;
        let mut client = world.connect(false).await;
        assert_eq!(events.recv().await, Some("begun"));
        world.ban().await;
        if let Some(time) = reads_after {
            sleep(time).await;
            let (messages, close) = until_closed(&mut client).await;
            assert_eq!(
                (messages.len(), messages[0].len(), close),
                (1, SIZE, closed("forbidden"))
            );
        }
        assert_eq!(timeout(MINUTE, events.recv()).await, Ok(Some("failed")));
        if reads_after.is_none() {
            assert!(client.next().await.unwrap().is_err());
        }
    };
    case(Some(Duration::ZERO)).await;
    tokio::join!(case(Some(SECOND * 11 / 10)), case(None));
}

#[tokio::test]
async fn an_upgrade_that_is_no_websocket_fails() {
    let (sender, mut outcomes) = mpsc::unbounded_channel();
    let tunnel = async move |request: Request| {
        tokio::spawn(async move {
            let (mut from, mut to) =
                tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            sender
                .send(tokio::io::copy(&mut from, &mut to).await)
                .unwrap();
        });
        (http::StatusCode::SWITCHING_PROTOCOLS, [("upgrade", "echo")])
    };
    let world = World::new(Router::new().fallback(tunnel)).await;
    let mut client = world.upgrade("echo", false).await;
    client.write_u16(0x8100).await.unwrap();
    assert_eq!(client.read_u16().await.unwrap(), 0x8100);
    world.ban().await;
    assert_says(outcomes.recv().await.unwrap().unwrap_err(), "forbidden");
    client.read_u8().await.unwrap_err();
}

#[tokio::test]
async fn an_upgrade_that_the_handler_declines_fails_and_keeps_nothing() {
    let (sender, mut upgrades) = mpsc::unbounded_channel();
    let declines = async move |request: Request| drop(sender.send(hyper::upgrade::on(request)));
    let world = World::new(Router::new().fallback(declines)).await;
    let request = bearer(&world.token)
        .header("connection", "upgrade")
        .header("upgrade", "h2c");
    assert_eq!(world.server.send(request).await.status, 200);
    upgrades.recv().await.unwrap().await.unwrap_err();
    world.assert_nothing_is_kept().await;
}

#[tokio::test]
async fn after_the_ban_only_the_rest_of_a_message_and_one_close_frame_are_sent() {
    const FIRST: &[u8] = b"\x01\x02\x88a";
    const MORE: &[u8] = b"\x00\x01b";
    const LAST: &[u8] = b"\x80\x01c";
    const OWN_CLOSE: &[u8] = b"\x88\x00";
    const OUR_CLOSE: &[u8] = b"\x88\x0b\x03\xf0forbidden";
    let case = async |after: &'static [&'static [u8]], repeats: bool| {
        let by_hand = async move |claims: IdentityClaims, request: Request| {
            tokio::spawn(async move {
                let mut socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
                for byte in FIRST {
                    socket.write_u8(*byte).await.unwrap();
                }
                claims.ended().await;
                while socket.write_all(&after.concat()).await.is_ok() && repeats {
                    sleep(SECOND / 100).await;
                }
                drop(socket.shutdown().await);
            });
            (
                http::StatusCode::SWITCHING_PROTOCOLS,
                [("upgrade", "websocket")],
            )
        };
        let world = World::new(Router::new().fallback(by_hand)).await;
        let (mut client, mut rest) = (world.upgrade("websocket", false).await, Vec::new());
        assert_eq!(client.read_u32().await.unwrap().to_be_bytes(), FIRST);
        world.ban().await;
        client.read_to_end(&mut rest).await.unwrap();
        rest
    };
    let (next_message, own_close, endless) = tokio::join!(
        case(&[MORE, LAST, FIRST, MORE, LAST], false),
        case(&[LAST, OWN_CLOSE, OWN_CLOSE, MORE], false),
        case(&[MORE], true),
    );
    assert_eq!(next_message, [MORE, LAST, OUR_CLOSE].concat());
    assert_eq!(own_close, [LAST, OWN_CLOSE].concat());
    let frames = endless.strip_suffix(OUR_CLOSE).unwrap();
    assert_eq!(frames, MORE.repeat(frames.len() / MORE.len()));
}

#[test]
fn without_a_runtime_no_upgrade_is_passed_on() {
    let (auth, signer) = offline_layer();
    let handler = tower::service_fn(async |request: http::Request<()>| {
        let upgrade = request.extensions().get::<hyper::upgrade::OnUpgrade>();
        http::Response::builder()
            .extension(upgrade.is_some())
            .body(())
    });
    let request = bearer(&signer.valid()).extension(hyper::upgrade::on(http::Request::new(())));
    let call = tower::ServiceExt::oneshot(
        tower::Layer::layer(&auth, handler),
        request.body(()).unwrap(),
    );
    assert_eq!(
        call.now_or_never().unwrap().unwrap().extensions().get(),
        Some(&false)
    );
}

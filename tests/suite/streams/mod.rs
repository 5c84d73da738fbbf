//! Streams that end when their token does, and responses that must not.

mod hints;
mod protocols;
pub mod unchanged;

use std::{convert::Infallible, pin::Pin, time::Duration};

use base64::{Engine as _, engine::general_purpose::STANDARD};
use bytes::Bytes;
use futures_util::{FutureExt as _, Stream, StreamExt as _, stream};
use http::{HeaderMap, Request, Response, response::Builder};
use http_body::{Body, Frame};
use http_body_util::{BodyExt as _, Full, StreamBody};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tonic::transport::{self, server::TcpIncoming};
use tonic_prost::ProstCodec;
use tonic_web::GrpcWebLayer;
use tower::{Layer as _, ServiceExt as _};
use tower_web3auth::{Verifier, Web3AuthLayer};

use crate::{
    cache::SetClock,
    grpc::{
        self,
        service::{Address, wallets_server},
        start,
    },
    support::{web::*, *},
    wallets::EVM,
};

const EVENTS: &str = "text/event-stream; charset=utf-8";
const GRPC: &str = "application/grpc";
const MESSAGE: &[u8] = b"\0\0\0\0\x02hi";
const LIFETIME: Duration = Duration::from_secs(100);

type Frames = Pin<Box<dyn Stream<Item = Result<Frame<Bytes>, Infallible>> + Send>>;

/// Its clock follows Tokio's, and a valid token has `LIFETIME` left under its `max_token_age`.
fn verifier(signer: &Signer) -> Verifier {
    let start = Instant::now();
    let settings = offline(signer).clock(move || unix(NOW) + start.elapsed());
    settings.max_token_age(MINUTE + LIFETIME).build().unwrap()
}

/// Each chunk comes after its delay in seconds. An empty one stands for trailers that say OK.
fn script(chunks: &[(f64, &[u8])]) -> Frames {
    let chunks: Vec<_> = chunks.iter().map(|(d, c)| (*d, c.to_vec())).collect();
    Box::pin(stream::iter(chunks).then(async |(delay, chunk)| {
        if delay > 0.0 {
            sleep(Duration::from_secs_f64(delay)).await;
        }
        let ok = [("grpc-status".parse().unwrap(), 0.into())];
        Ok(match chunk.is_empty() {
            true => Frame::trailers(HeaderMap::from_iter(ok)),
            false => Frame::data(chunk.into()),
        })
    }))
}

fn of_type(content_type: &str) -> Builder {
    Response::builder().header("content-type", content_type)
}

/// The body that comes out of the layer, from a handler that takes `handler_time`.
async fn respond<B: Body<Error = Infallible> + Unpin>(
    head: Builder,
    body: B,
    handler_time: Duration,
) -> impl Body<Data = Bytes, Error = tower::BoxError> + Unpin {
    let signer = Signer::new("k");
    let response = std::sync::Arc::new(std::sync::Mutex::new(head.body(body).ok()));
    let handler = tower::service_fn(move |_: Request<()>| {
        let response = response.lock().unwrap().take().unwrap();
        sleep(handler_time).map(|()| Ok::<_, Infallible>(response))
    });
    let layer = Web3AuthLayer::from(verifier(&signer));
    let request = bearer(&signer.valid()).body(()).unwrap();
    layer
        .layer(handler)
        .oneshot(request)
        .await
        .unwrap()
        .into_body()
}

/// The data, the gRPC status in any trailers or else [`failed`], and the seconds from the request to the end.
async fn outcome(
    head: Builder,
    frames: Frames,
    handler_time: Duration,
) -> (Vec<u8>, Option<String>, f64) {
    let start = Instant::now();
    let mut body = respond(head, StreamBody::new(frames), handler_time).await;
    let (mut data, mut status) = (Vec::new(), None);
    while status.is_none()
        && let Some(frame) = body.frame().await
    {
        match frame.map(Frame::into_data) {
            Ok(Ok(bytes)) => data.extend(bytes),
            Ok(Err(end)) => {
                status = end.trailers_ref().unwrap()["grpc-status"]
                    .to_str()
                    .ok()
                    .map(String::from)
            }
            Err(error) => status = Some(error.to_string()),
        }
    }
    (data, status, start.elapsed().as_secs_f64())
}

fn failed() -> Option<String> {
    Some("expired_token: the token has expired".into())
}

#[tokio::test(start_paused = true)]
async fn claims_end_at_exp_or_at_the_maximum_age_by_the_verifiers_clock() {
    let signer = Signer::new("k");
    for (exp, seconds) in [(NOW + 3600, 100), (NOW + 7, 7)] {
        let (verifier, start) = (verifier(&signer), Instant::now());
        let claims = at_once(&verifier, &signer.token(json!({ "exp": exp }))).unwrap();
        assert_eq!(claims.valid_until(), unix(NOW + seconds));
        tokio::spawn(claims.ended()).await.unwrap();
        assert_eq!(start.elapsed(), Duration::from_secs(seconds));
    }
    let clock = SetClock::default();
    let verifier = offline(&signer)
        .clock(clock.reader())
        .max_token_age(Duration::MAX);
    let claims = at_once(&verifier.build().unwrap(), &signer.valid()).unwrap();
    let waiting = tokio::spawn(claims.ended());
    sleep(2 * HOUR).await;
    assert!(!waiting.is_finished(), "the verifier's clock has not moved");
    clock.step(3600);
    sleep(31 * SECOND).await;
    assert!(waiting.is_finished());
}

#[tokio::test(start_paused = true)]
async fn idle_streams_end_at_expiry_and_pass_nothing_later() {
    let early = [(1.0, MESSAGE); 2];
    for (content_type, status) in [(EVENTS, None), (GRPC, Some("16".to_owned()))] {
        for sent in 0..=2 {
            let chunks = [&early[..sent], &[(101.0 - sent as f64, MESSAGE)]].concat();
            let ended = outcome(of_type(content_type), script(&chunks), Duration::ZERO).await;
            assert_eq!(ended, (MESSAGE.repeat(sent), status.clone(), 100.0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_always_has_more_ends_at_expiry() {
    for content_type in [EVENTS, GRPC] {
        let busy = stream::repeat_with(|| Ok(Frame::data(Bytes::from(MESSAGE))));
        let mut body = respond(of_type(content_type), StreamBody::new(busy), Duration::ZERO).await;
        for _ in 0..100 {
            assert_eq!(
                body.frame().await.unwrap().unwrap().into_data().unwrap(),
                MESSAGE
            );
            sleep(SECOND).await;
        }
        let rest = body.collect().await.unwrap();
        let message = rest.trailers().map(|t| t["grpc-message"].clone());
        assert_eq!(
            message.is_some_and(|m| m.as_bytes().starts_with(b"expired_token")),
            content_type == GRPC
        );
        assert_eq!(rest.to_bytes(), "");
    }
}

#[tokio::test(start_paused = true)]
async fn a_grpc_stream_ends_between_messages_wherever_its_chunks_end() {
    let long = [b"\0\0\0\x01\x02", &[0x80; 258][..]].concat();
    let messages = [MESSAGE, b"\0\0\0\0\0", &long, MESSAGE].concat();
    for cut in 13..=12 + long.len() {
        let (before, after) = messages.split_at(cut);
        let frames = script(&[(1.0, before), (200.0, after), (0.0, b"")]);
        let (data, status, _) = outcome(of_type(GRPC), frames, Duration::ZERO).await;
        assert_eq!(
            (&data[..], status.as_deref()),
            (&messages[..12 + long.len()], Some("16"))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_unary_reply_survives_an_expiry_while_its_handler_runs() {
    let (head, tail) = MESSAGE.split_at(3);
    for (chunks, handler_time) in [
        (&[(0.0, MESSAGE), (0.0, b"")][..], 2 * LIFETIME),
        // As through a proxy.
        (&[(0.9, head), (5.0, tail), (0.9, b"")], 2 * LIFETIME),
        (&[(0.9, MESSAGE), (0.9, b"")], LIFETIME - SECOND / 2),
    ] {
        let (data, status, _) = outcome(of_type(GRPC), script(chunks), handler_time).await;
        assert_eq!((&data[..], status.as_deref()), (MESSAGE, Some("0")));
    }
    // A client that is slow to read.
    let frames = StreamBody::new(script(&[(0.5, MESSAGE), (0.5, b"")]));
    let mut body = respond(of_type(GRPC), frames, Duration::ZERO).await;
    sleep(2 * LIFETIME).await;
    assert_eq!(
        body.frame().await.unwrap().unwrap().into_data().unwrap(),
        MESSAGE
    );
    sleep(LIFETIME).await;
    assert_eq!(
        body.collect().await.unwrap().trailers().unwrap()["grpc-status"],
        "0"
    );
}

#[tokio::test(start_paused = true)]
async fn nothing_follows_a_streams_own_trailers() {
    let frames = script(&[(0.0, &MESSAGE.repeat(2)), (0.0, b"")]);
    let mut body = respond(of_type(GRPC), StreamBody::new(frames), Duration::ZERO).await;
    while !body.frame().await.unwrap().unwrap().is_trailers() {}
    sleep(2 * LIFETIME).await;
    assert!(body.is_end_stream() && body.frame().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_opens_after_expiry_sends_one_message_at_most() {
    for (chunks, data, seconds) in [
        (
            &[(0.0, &MESSAGE.repeat(3)[..]), (0.0, b"")][..],
            MESSAGE,
            200.0,
        ),
        (&[(0.0, MESSAGE), (50.0, MESSAGE)], MESSAGE, 201.0),
        (&[(50.0, MESSAGE)], b"", 201.0),
    ] {
        let ended = outcome(of_type(GRPC), script(chunks), 2 * LIFETIME).await;
        assert_eq!(ended, (data.to_vec(), Some("16".into()), seconds));
    }
}

#[tokio::test(start_paused = true)]
async fn grpc_web_gets_its_status_in_the_body_in_either_form() {
    let trailers = |block: &str| [&[0x80, 0, 0, 0, block.len() as u8], block.as_bytes()].concat();
    let ok = trailers("grpc-status:0\r\n");
    let expired =
        trailers("grpc-status:16\r\ngrpc-message:expired_token:%20the%20token%20has%20expired\r\n");
    for is_text in [false, true] {
        let encode = |bytes: &[u8]| {
            if is_text {
                STANDARD.encode(bytes).into()
            } else {
                bytes.to_vec()
            }
        };
        let content_type =
            ["application/grpc-web", "application/grpc-web-text+proto"][usize::from(is_text)];
        let (two, end) = ([encode(MESSAGE), encode(MESSAGE)].concat(), encode(&ok));
        let unary = [encode(MESSAGE), end.clone()].concat();
        for (chunks, handler_time, expected) in [
            (
                &[(1.0, &two[..5]), (1.0, &two[5..]), (200.0, &two)][..],
                0,
                [MESSAGE, MESSAGE, &expired].concat(),
            ),
            (
                &[(1.0, &two), (1.0, &end[..6]), (200.0, &end[6..])],
                0,
                [MESSAGE, MESSAGE, &ok].concat(),
            ),
            (&[(0.0, &unary)], 200, [MESSAGE, &ok].concat()),
        ] {
            let (mut data, status, _) =
                outcome(of_type(content_type), script(chunks), SECOND * handler_time).await;
            if is_text {
                data = data
                    .chunks(4)
                    .flat_map(|group| STANDARD.decode(group).unwrap())
                    .collect();
            }
            assert_eq!((data, status), (expected, None));
        }
    }
    let garbled = script(&[(1.0, b"????"), (200.0, b"AAAA")]);
    let ended = outcome(
        of_type("application/grpc-web-text"),
        garbled,
        Duration::ZERO,
    )
    .await;
    let whole = format!("????{}", STANDARD.encode(expired));
    assert_eq!((ended.0, ended.2), (whole.into_bytes(), 100.0));
}

#[tokio::test(start_paused = true)]
async fn no_other_response_is_cut_at_expiry() {
    let slow = || script(&[(60.0, MESSAGE), (60.0, MESSAGE), (60.0, MESSAGE)]);
    for head in [
        of_type("application/zip"),
        Response::builder(),
        of_type(EVENTS).header("content-length", 21),
    ] {
        assert_eq!(
            outcome(head, slow(), Duration::ZERO).await,
            (MESSAGE.repeat(3), None, 180.0)
        );
    }
    let whole = respond(of_type(EVENTS), Full::new(MESSAGE), 2 * LIFETIME).await;
    assert_eq!(
        (whole.size_hint().exact(), whole.is_end_stream()),
        (Some(7), false)
    );
    assert_eq!(whole.collect().await.unwrap().to_bytes(), MESSAGE);
    // No status can be added to a compressed stream, so it fails.
    let compressed = || of_type(GRPC).header("content-encoding", "gzip");
    assert_eq!(
        outcome(compressed(), slow(), Duration::ZERO).await,
        (MESSAGE.into(), failed(), 101.0)
    );
    let unary = script(&[(0.5, MESSAGE), (0.0, b"")]);
    assert_eq!(
        outcome(compressed(), unary, 2 * LIFETIME).await,
        (MESSAGE.into(), Some("0".into()), 200.5)
    );
}

#[tokio::test]
async fn over_sockets_a_tonic_stream_ends_with_status_16() {
    let (signer, clock) = (Signer::new("k"), SetClock::default());
    // Cold keys, so that the first call takes the waiting arm.
    let verifier = StubClient::serving(&[&signer])
        .builder()
        .clock(clock.reader());
    let layer = Web3AuthLayer::from(verifier.build().unwrap());
    let token = signer.token(json!({ "wallets": [{ "address": EVM }] }));
    for _cold_and_then_warm in 0..2 {
        let layer = layer.clone();
        let server = transport::Server::builder().layer(GrpcWebLayer::new());
        let server = start!(server.layer(layer).add_service(wallets_server()));
        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let messages = stream::poll_fn(move |cx| receiver.poll_recv(cx));
        let (path, codec) = (
            "/wallet.Wallets/CheckEach".parse().unwrap(),
            ProstCodec::<_, Address>::default(),
        );
        let mut client = grpc::client(&server).await;
        let replies = client.streaming(grpc::authorized(messages, &token), path, codec);
        let mut replies = replies.await.unwrap().into_inner();
        for _ in 0..2 {
            sender.send(Address::default()).await.unwrap();
            assert_eq!(replies.message().await.unwrap().unwrap().text, EVM);
        }
        clock.step(3600);
        sender.send(Address::default()).await.unwrap();
        let next = replies
            .message()
            .await
            .map(drop)
            .map_err(|status| status.code());
        assert_eq!(next, Err(tonic::Code::Unauthenticated));
        clock.step(-3600);
    }
}

#[tokio::test]
async fn over_a_socket_an_idle_event_stream_ends_cleanly() {
    use axum::response::sse::{Event, Sse};

    let (signer, clock) = (Signer::new("k"), SetClock::default());
    let layer = Web3AuthLayer::from(offline(&signer).clock(clock.reader()).build().unwrap());
    let feed = async move || {
        let idle = stream::poll_fn(move |_| {
            clock.step(3600);
            std::task::Poll::Pending
        });
        Sse::new(stream::iter([Ok::<_, Infallible>(Event::default().data("first"))]).chain(idle))
    };
    let routes = axum::Router::new().route("/", axum::routing::get(feed));
    let app = serve(routes.layer(layer)).await;
    assert_eq!(
        app.send(bearer(&signer.valid())).await.body,
        "data: first\n\n"
    );
}

#[tokio::test(start_paused = true)]
async fn a_download_of_unknown_length_gets_five_minutes_after_expiry() {
    let dripping = || script(&[(70.0, MESSAGE); 20]);
    for (handler_time, chunks, seconds) in [(0, 5, 400.0), (1000, 4, 1300.0)] {
        let head = of_type("application/x-ndjson");
        let ended = outcome(head, dripping(), handler_time * SECOND).await;
        assert_eq!(ended, (MESSAGE.repeat(chunks), failed(), seconds));
    }
    let known = of_type("application/zip").header("content-length", 140);
    let ended = outcome(known, dripping(), Duration::ZERO).await;
    assert_eq!(ended, (MESSAGE.repeat(20), None, 1400.0));
    let hinted = hints::SaysItsLength(140, dripping());
    let body = respond(of_type("application/zip"), hinted, Duration::ZERO).await;
    assert_eq!(body.collect().await.unwrap().to_bytes().len(), 140);
}

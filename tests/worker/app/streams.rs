//! Streams, uploads and a socket behind a rechecked rule, whose answer another request sets.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Mutex,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Extension, Router,
    body::{Body, Bytes},
    extract::Path,
    http::{StatusCode, header::CONTENT_TYPE, request::Parts},
    response::IntoResponse,
    routing::{get, post},
};
use futures_util::{
    StreamExt as _,
    future::{Either, select},
    stream,
};
use http_body_util::BodyExt as _;
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};
use worker::{Delay, WebSocketPair, send::SendFuture, wasm_bindgen_futures::spawn_local};

static ANSWER: Mutex<String> = Mutex::new(String::new());
static CHECKS: AtomicU32 = AtomicU32::new(0);

pub fn members(period: Duration) -> AuthorizeLayer {
    AuthorizeLayer::new(rule).recheck_every(period)
}

pub fn routes(auth: Web3AuthLayer, period: Duration) -> Router {
    let set_answer = async |Path(answer)| *ANSWER.lock().unwrap() = answer;
    Router::new()
        .route("/events", get(events))
        .route("/quiet/{*content_type}", get(quiet))
        .route("/failing", get(failing))
        .route("/upload", post(async |file: Bytes| file.len().to_string()))
        .route("/stubborn", post(stubborn))
        .route("/socket", get(socket))
        .route_layer((auth, members(period)))
        .route("/answer/{answer}", get(set_answer))
        .route("/checks", get(async || CHECKS.load(Relaxed).to_string()))
}

pub fn sleep(millis: u64) -> SendFuture<Delay> {
    SendFuture::new(Delay::from(Duration::from_millis(millis)))
}

async fn rule(_: IdentityClaims, _: &Parts) -> Result<(), AuthError> {
    CHECKS.fetch_add(1, Relaxed);
    if !ANSWER.lock().unwrap().ends_with("at-once") {
        // A timer works only in its own request's context, as a query would.
        sleep(1).await;
    }
    let answer = ANSWER.lock().unwrap().clone();
    match &*answer {
        "banned" | "banned-at-once" => Err(AuthError::forbidden()),
        "down" => Err(AuthError::unavailable("down")),
        "silent" => std::future::pending().await,
        "panic" => panic!("the rule panics"),
        _ => Ok(()),
    }
}

async fn events() -> impl IntoResponse {
    let ticks = stream::repeat(()).then(async |()| {
        sleep(20).await;
        Ok::<_, Infallible>("data: tick\n\n")
    });
    let head = [(CONTENT_TYPE, "text/event-stream")];
    (head, Body::from_stream(ticks))
}

/// Two messages, and then silence.
async fn quiet(Path(content_type): Path<String>) -> impl IntoResponse {
    let first = match &*content_type {
        "text/event-stream" => "data: 1\n\n",
        _ => "\0\0\0\0\0\0\0\0\0\0",
    };
    let messages = stream::iter([Ok::<_, Infallible>(first)]).chain(stream::pending());
    ([(CONTENT_TYPE, content_type)], Body::from_stream(messages))
}

/// Fails as soon as the login has ended, as a proxied stream does whose request was cut.
async fn failing(claims: IdentityClaims) -> impl IntoResponse {
    let failure = stream::once(claims.ended()).map(|_| Err("reset"));
    let messages = stream::iter([Ok("\0\0\0\0\0")]).chain(failure);
    let head = [(CONTENT_TYPE, "application/grpc-web")];
    (head, Body::from_stream(messages))
}

/// Skips its body's errors, until its own time limit.
async fn stubborn(mut body: Body) -> &'static str {
    while let Some(Ok(_)) = body.frame().await {}
    let reading = pin!(async { while body.frame().await.is_some() {} });
    match select(reading, sleep(100)).await {
        Either::Left(_) => "the body ended",
        Either::Right(_) => "timed out",
    }
}

async fn socket(claims: IdentityClaims) -> impl IntoResponse {
    let WebSocketPair { client, server } = WebSocketPair::new().unwrap();
    server.accept().unwrap();
    spawn_local(async move {
        let why = claims.ended().await;
        server.close(Some(1008), Some(why.code())).unwrap();
    });
    (StatusCode::SWITCHING_PROTOCOLS, Extension(client))
}

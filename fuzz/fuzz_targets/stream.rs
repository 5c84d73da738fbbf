//! Any body, in any pieces, whose login ends after any of them. Until then nothing is changed, and
//! afterwards the stream stops, with at most one frame that its server did not send.
//!
//! The first byte picks the protocol, and the second the number of pieces before the end. The pieces
//! follow, joined by `|`.
#![no_main]

use std::{
    convert::Infallible,
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use base64::{Engine as _, engine::general_purpose::STANDARD};
use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt as _, StreamBody};
use tokio::runtime::{Builder, Runtime};
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::Web3AuthLayer;
use tower_web3auth_fuzz::{CASES, builder, valid_token};

const TYPES: [&str; 7] = [
    "application/grpc",
    "application/grpc-web",
    "application/grpc-web-text",
    "application/connect+proto",
    "text/event-stream",
    "multipart/mixed; boundary=b; deferSpec=20220824",
    "multipart/mixed; boundary=b",
];

static HAS_EXPIRED: AtomicBool = AtomicBool::new(false);
static LAYER: LazyLock<Web3AuthLayer> = LazyLock::new(|| {
    let now = CASES["now"].as_u64().unwrap();
    let clock = move || {
        SystemTime::UNIX_EPOCH + Duration::from_secs(now << u8::from(HAS_EXPIRED.load(Relaxed)))
    };
    let settings = builder()
        .clock(clock)
        .verification_key(CASES["jwks"]["social"].to_string());
    Web3AuthLayer::from(settings.build().unwrap())
});
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [protocol, good, body @ ..] = data {
        let pieces = body.split(|&byte| byte == b'|').map(Bytes::copy_from_slice);
        let content_type = TYPES[usize::from(*protocol) % TYPES.len()];
        RUNTIME.block_on(check(
            content_type,
            usize::from(*good % 8),
            pieces.collect(),
        ));
    }
});

async fn check(content_type: &str, good: usize, pieces: Vec<Bytes>) {
    HAS_EXPIRED.store(false, Relaxed);
    let handler = service_fn(|_| {
        let frames =
            stream::iter(pieces.clone()).map(|piece| Ok::<_, Infallible>(Frame::data(piece)));
        let body = StreamBody::new(frames.chain(stream::pending()));
        std::future::ready(
            Response::builder()
                .header("content-type", content_type)
                .body(body),
        )
    });
    let request = Request::get("/").header("authorization", format!("Bearer {}", valid_token()));
    let response = LAYER
        .layer(handler)
        .oneshot(request.body(()).unwrap())
        .await;
    let (mut body, mut frames) = (response.unwrap().into_body(), Vec::new());
    for piece in pieces.iter().take(good) {
        frames.push(body.frame().await.unwrap().unwrap());
        assert_eq!(frames.last().unwrap().data_ref(), Some(piece));
    }
    HAS_EXPIRED.store(true, Relaxed);
    let rest = async {
        // It fails if it must be cut inside a message.
        while let Some(Ok(frame)) = body.frame().await {
            frames.push(frame);
        }
    };
    tokio::time::timeout(Duration::from_secs(301), rest)
        .await
        .expect("it lives on");

    let is_the_servers = |(frame, piece): &(&Frame<Bytes>, &Bytes)| {
        frame.data_ref().is_some_and(|data| piece.starts_with(data))
    };
    let passed = frames
        .iter()
        .zip(&pieces)
        .take_while(is_the_servers)
        .count();
    assert!(frames.len() <= passed + 1);
    if frames.len() == passed {
        return;
    }
    // A farewell was added, so a client must find whole messages up to its end.
    let sent: Vec<u8> = frames
        .iter()
        .filter_map(Frame::data_ref)
        .flatten()
        .copied()
        .collect();
    match content_type {
        "text/event-stream" | "multipart/mixed; boundary=b" => panic!("it has no farewell"),
        "multipart/mixed; boundary=b; deferSpec=20220824" => {
            let parts = sent.strip_suffix(b"\r\n--b--\r\n").unwrap();
            let empty_line = parts.windows(4).rposition(|bytes| bytes == b"\r\n\r\n");
            let last: serde_json::Value =
                serde_json::from_slice(&parts[empty_line.unwrap()..]).unwrap();
            assert_eq!(last["errors"][0]["extensions"]["code"], "expired_token");
        }
        "application/grpc-web-text" => {
            let groups: Result<Vec<_>, _> =
                sent.chunks(4).map(|group| STANDARD.decode(group)).collect();
            if let Ok(groups) = groups {
                assert_whole_messages(&groups.concat());
            }
        }
        _ => assert_whole_messages(&sent),
    }
}

fn assert_whole_messages(mut bytes: &[u8]) {
    while let Some(([_flags, length @ ..], rest)) = bytes.split_first_chunk::<5>() {
        bytes = &rest[u32::from_be_bytes(*length) as usize..];
    }
    assert!(bytes.is_empty());
}

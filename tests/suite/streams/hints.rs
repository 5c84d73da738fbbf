//! A stream ends whatever its body hints at, and whether or not the server takes hints.

use std::{
    io::Read as _,
    task::{Context, Poll},
};

use flate2::read::GzDecoder;
use http_body::SizeHint;
use tower_http::compression::{CompressionLayer, predicate::SizeAbove};

use super::*;
use crate::grpc::service::room;

#[tokio::test(start_paused = true)]
async fn a_body_is_over_at_its_trailers_though_its_server_would_go_on() {
    for head in [
        of_type(GRPC),
        of_type("text/plain"),
        of_type(GRPC).header("content-length", 7),
    ] {
        let frames = script(&[(0.0, MESSAGE), (0.0, b""), (0.0, MESSAGE), (0.0, b"")]);
        let mut body = respond(head, StreamBody::new(frames), Duration::ZERO).await;
        while !body.frame().await.unwrap().unwrap().is_trailers() {}
        assert!(body.is_end_stream() && body.frame().await.is_none());
    }
}

#[tokio::test]
async fn behind_grpc_web_and_compression_nothing_follows_a_tonic_streams_error() {
    let (auth, signer) = offline_layer();
    let compression = CompressionLayer::new().compress_when(SizeAbove::new(0));
    let layers = (compression, GrpcWebLayer::new(), auth);
    let request = grpc::raw(bearer(&signer.valid()), "application/grpc-web")
        .uri("/wallet.Wallets/Watch")
        .header("accept-encoding", "gzip")
        .body(Full::new(Bytes::from(grpc::EMPTY_MESSAGE)));
    let server = layers.layer(room::server().0);
    let response = server.oneshot(request.unwrap()).await.unwrap();
    assert_eq!(response.headers()["content-encoding"], "gzip");
    let (gzip, mut sent) = (response.collect().await.unwrap().to_bytes(), Vec::new());
    GzDecoder::new(&gzip[..]).read_to_end(&mut sent).unwrap();
    let sent = String::from_utf8_lossy(&sent);
    assert_says(&sent, "before");
    assert_says(&sent, "grpc-status:15");
    assert!(!sent.contains("after"), "{sent:?}");
}

pub(super) struct SaysItsLength(pub u64, pub Frames);

impl Body for SaysItsLength {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.1.poll_next_unpin(cx)
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0)
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_outruns_the_length_it_hinted_at_is_a_stream() {
    for (hinted, sent, status) in [(0, 1, "16"), (3, 3, "16"), (5, 5, "0")] {
        let frames = script(&[&[(60.0, MESSAGE); 5][..], &[(0.0, b"")]].concat());
        let body = SaysItsLength(hinted * MESSAGE.len() as u64, frames);
        let body = respond(of_type(GRPC), body, Duration::ZERO).await;
        let body = body.collect().await.unwrap();
        assert_eq!(body.trailers().unwrap()["grpc-status"], status);
        assert_eq!(body.to_bytes(), MESSAGE.repeat(sent));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_was_cut_inside_a_frame_hints_at_no_length_and_no_end() {
    let frames = script(&[(0.0, &MESSAGE.repeat(3))]);
    let mut body = respond(of_type(GRPC), SaysItsLength(0, frames), 2 * LIFETIME).await;
    assert_eq!(
        body.frame().await.unwrap().unwrap().into_data().unwrap(),
        MESSAGE
    );
    assert_eq!(
        (body.size_hint().upper(), body.is_end_stream()),
        (None, false)
    );
}

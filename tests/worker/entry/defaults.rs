//! Streams and an upload behind the two layers, with no option set.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::Path,
    http::{
        header::{CACHE_CONTROL, CONTENT_TYPE, VARY},
        request::Parts,
    },
    response::IntoResponse,
    routing::{get, post},
};
use futures_util::{StreamExt, stream};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Verifier, Web3AuthLayer};

static IS_BANNED: AtomicBool = AtomicBool::new(false);

pub fn routes(verifier: Verifier) -> Router {
    let members = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| {
        crate::pause().await;
        let is_member = !IS_BANNED.load(Relaxed);
        is_member.then_some(()).ok_or_else(AuthError::forbidden)
    });
    let revalidated = [
        (CACHE_CONTROL, "max-age=60, must-revalidate"),
        (VARY, "Accept"),
    ];
    Router::new()
        .route("/stream/{*content_type}", get(lines))
        .route("/upload", post(async |file: Bytes| file.len().to_string()))
        .route("/plain", get("mine"))
        .route("/revalidated", get((revalidated, "mine")))
        .route_layer((Web3AuthLayer::from(verifier), members))
        .route("/ban", get(async || IS_BANNED.store(true, Relaxed)))
}

async fn lines(Path(content_type): Path<String>) -> impl IntoResponse {
    let lines = stream::repeat("data: 1\n\n").then(async |line| {
        crate::pause().await;
        Ok::<_, Infallible>(line)
    });
    ([(CONTENT_TYPE, content_type)], Body::from_stream(lines))
}

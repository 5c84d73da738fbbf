//! Uploads beside a limit on their size, and `EndRequestBodyLayer` in any place.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{DefaultBodyLimit, Multipart, multipart::MultipartError},
    routing::post,
};
use futures_util::{FutureExt as _, stream};
use http::request::Parts;
use http_body::Frame;
use http_body_util::BodyExt as _;
use tokio::time::{Instant, sleep, timeout};
use tower::ServiceExt as _;
use tower_http::limit::RequestBodyLimitLayer;
use tower_web3auth::{
    AuthError, AuthorizeLayer, EndRequestBodyLayer, IdentityClaims, Web3AuthLayer,
};

use crate::support::{web::bearer, *};

const END: EndRequestBodyLayer = EndRequestBodyLayer::new();
const PERIOD: Duration = Duration::from_secs(30);

/// A layer whose clock follows Tokio's, and a token that is good for an hour.
fn login() -> (Web3AuthLayer, String) {
    let (signer, start) = (Signer::new("k"), Instant::now());
    let verifier = offline(&signer).clock(move || unix(NOW) + start.elapsed());
    (verifier.build().unwrap().into(), signer.valid())
}

fn members(is_banned: &Arc<AtomicBool>) -> AuthorizeLayer {
    let is_banned = Arc::clone(is_banned);
    let rule = AuthorizeLayer::new(async move |_: IdentityClaims, _: &Parts| {
        let is_allowed = !is_banned.load(Relaxed);
        is_allowed.then_some(()).ok_or_else(AuthError::forbidden)
    });
    rule.recheck_every(PERIOD)
}

fn routes() -> Router {
    let form = async |mut form: Multipart| {
        while form.next_field().await?.is_some() {}
        Ok::<_, MultipartError>(())
    };
    Router::new()
        .route("/bytes", post(async |_: Bytes| ()))
        .route("/form", post(form))
}

async fn upload(app: Router, token: &str, path: &str, body: Body) -> (u16, String) {
    let request = bearer(token).method("POST").uri(path);
    let request = request.header("content-type", "multipart/form-data; boundary=b");
    let response = app.oneshot(request.body(body).unwrap()).await.unwrap();
    let status = response.status().as_u16();
    let text = response.into_body().collect().await.unwrap().to_bytes();
    (status, String::from_utf8_lossy(&text).into_owned())
}

/// The statuses from `Bytes` and from `Multipart`, for a form of unknown length.
async fn statuses(app: &Router, token: &str, size: usize) -> [u16; 2] {
    let head = "--b\r\ncontent-disposition: form-data; name=\"file\"\r\n\r\n";
    let form = format!("{head}{}\r\n--b--\r\n", "x".repeat(size));
    let body = || Body::from_stream(stream::iter([Ok::<_, Infallible>(form.clone())]));
    [
        upload(app.clone(), token, "/bytes", body()).await.0,
        upload(app.clone(), token, "/form", body()).await.0,
    ]
}

#[tokio::test(start_paused = true)]
async fn an_oversized_upload_gets_the_status_that_it_gets_without_the_layers() {
    let (auth, token) = login();
    let (pair, limit) = (
        (auth, members(&Arc::default())),
        RequestBodyLimitLayer::new(1000),
    );
    let guarded = routes().route_layer((pair.clone(), END));
    let limit_first = routes().route_layer((limit, pair.clone(), END));
    let limit_later = routes().route_layer((pair.clone(), limit, END));
    let no_default = DefaultBodyLimit::disable();
    for (app, expected) in [
        (guarded.clone().layer(limit), [413, 500]),
        (guarded.layer(DefaultBodyLimit::max(1000)), [413, 413]),
        (limit_first.clone().layer(no_default), [413, 413]),
        (limit_later.layer(no_default), [413, 413]),
        // Axum's own limit hides the error from `Multipart`, with this layer or without it.
        (limit_first, [413, 500]),
        (routes().route_layer(pair.clone()).layer(limit), [413, 500]),
        (routes().layer(limit), [413, 500]),
        (
            routes()
                .route_layer(pair.clone())
                .layer(limit)
                .layer(no_default),
            [413, 413],
        ),
        (
            routes()
                .route_layer(pair)
                .layer(DefaultBodyLimit::max(1000)),
            [413, 413],
        ),
    ] {
        assert_eq!(statuses(&app, &token, 10).await, [200, 200]);
        assert_eq!(statuses(&app, &token, 2000).await, expected);
    }
}

/// A body that never comes.
struct Silent {
    says_it_is_empty: bool,
}

impl http_body::Body for Silent {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.says_it_is_empty
    }
}

/// What the client of such a body is told within two hours, by when its token has expired.
async fn ending(app: Router, token: &str, says_it_is_empty: bool) -> Option<String> {
    let body = Body::new(Silent { says_it_is_empty });
    let reply = timeout(2 * HOUR, upload(app, token, "/bytes", body)).await;
    reply.ok().map(|(_, text)| text)
}

#[tokio::test(start_paused = true)]
async fn a_body_that_wrongly_says_it_is_empty_meets_a_ban_wherever_the_layer_is() {
    for is_last in [true, false] {
        let ((auth, token), is_banned) = (login(), Arc::default());
        let app = match is_last {
            true => routes().route_layer((auth, members(&is_banned), END)),
            false => routes().route_layer((auth, END, members(&is_banned))),
        };
        let ban = sleep(PERIOD).map(|()| is_banned.store(true, Relaxed));
        let (told, ()) = tokio::join!(ending(app, &token, true), ban);
        assert_says(told.unwrap(), "forbidden");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_user_uploads_as_a_guest_until_the_token_expires() {
    let rule = members(&Arc::new(true.into())).optional();
    let (auth, token) = login();
    let app = routes().route_layer((auth.bad_token_as_guest(), rule, END));
    assert_says(ending(app, &token, false).await.unwrap(), "expired_token");
}

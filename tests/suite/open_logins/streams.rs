//! Response streams under `recheck_every`.

use std::{convert::Infallible, task::Poll};

use axum::{
    Extension, Router,
    body::Body,
    extract::{Path, Request},
    middleware::map_request,
    response::{IntoResponse, Response},
    routing,
};
use futures_util::{StreamExt as _, stream};
use http_body_util::BodyExt as _;
use tokio::time::timeout;
use tonic::transport::{self, server::TcpIncoming};
use tonic_prost::ProstCodec;
use tower::{Layer as _, ServiceExt as _};

use super::*;
use crate::grpc::{
    self,
    service::{Address, wallets_server},
    start,
};

/// Two messages, and then silence. The path is the content type.
pub(super) fn feeds() -> Router {
    let feed = async |Path(content_type): Path<String>| {
        let first = if content_type == "text/event-stream" {
            "data: 1\n\n"
        } else {
            "\0\0\0\0\0\0\0\0\0\0"
        };
        let messages = stream::iter([Ok::<_, Infallible>(first)]).chain(stream::pending());
        (
            [("content-type", content_type)],
            Body::from_stream(messages),
        )
    };
    Router::new().route("/{*content_type}", routing::get(feed))
}

pub(super) async fn open(app: &Router, token: &str, path: &str) -> Response {
    let request = bearer(token).uri(path).body(Body::empty()).unwrap();
    let response = app.clone().oneshot(request).await.unwrap();
    assert_eq!(response.status(), 200);
    response
}

#[tokio::test(start_paused = true)]
async fn each_protocol_ends_with_the_status_of_what_ended_the_login() {
    for (row, code, status, connect, periods) in [
        (Row::Banned, "forbidden", 7, "permission_denied", 1),
        (Row::LoggedOut, "revoked_token", 16, "unauthenticated", 1),
        (Row::Down, "authorization_unavailable", 14, "unavailable", 3),
        (Row::Admin, "expired_token", 16, "unauthenticated", 120),
    ] {
        for (path, ending) in [
            ("/text/event-stream", r#"None b"data: 1\n\n""#.to_owned()),
            (
                "/application/grpc",
                format!(r#"{{"grpc-status": "{status}", "grpc-message": "{code}:"#),
            ),
            (
                "/application/grpc-web",
                format!(r"grpc-status:{status}\r\ngrpc-message:{code}:"),
            ),
            (
                "/application/connect+proto",
                format!(r#"\"code\":\"{connect}\",\"message\":\"{code}:"#),
            ),
        ] {
            let ((auth, token), db) = (login(), Database::default());
            let app = feeds().route_layer(db.rechecking()).layer(auth);
            let body = open(&app, &token, path).await.into_body();
            db.set(row);
            let body = timeout(periods * PERIOD + SECOND / 10, body.collect())
                .await
                .unwrap()
                .unwrap();
            assert_says(
                format!("{:?} {:?}", body.trailers().cloned(), body.to_bytes()),
                &ending,
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_ordinary_request_is_checked_once_however_long_it_takes() {
    for (content_type, body_time) in [("application/zip", SECOND), ("application/grpc", SECOND)] {
        let ((auth, token), db) = (login(), Database::default());
        let slow = async move || {
            sleep(5 * PERIOD).await;
            let body = stream::once(sleep(body_time)).map(|()| Ok::<_, Infallible>("\0\0\0\0\0"));
            ([("content-type", content_type)], Body::from_stream(body))
        };
        let app = Router::new()
            .route("/", routing::get(slow))
            .layer(db.rechecking())
            .layer(auth);
        let body = open(&app, &token, "/").await.into_body();
        assert_eq!(body.collect().await.unwrap().to_bytes().len(), 5);
        sleep(PERIOD).await;
        assert_eq!((db.queries().len(), tasks()), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_has_one_series_and_each_rule_sees_its_own_head() {
    let ((auth, token), db) = (login(), Database::default());
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    let innermost = AuthorizeLayer::new(async move |_: IdentityClaims, head: &Parts| {
        log.lock()
            .unwrap()
            .push(format!("{} {:?}", head.uri, head.extensions.get::<u8>()));
        Ok::<_, AuthError>(())
    });
    let watching = map_request(async |request: Request| {
        tokio::spawn(
            request
                .extensions()
                .get::<IdentityClaims>()
                .unwrap()
                .ended(),
        );
        request
    });
    let nested = feeds()
        .layer(innermost)
        .layer(Extension(7_u8))
        .layer(admins().recheck_every(PERIOD))
        .layer(watching)
        .layer(auth.clone());
    let app = Router::new()
        .nest("/api", nested)
        .layer(db.rechecking())
        .layer(auth);
    let reading = tokio::spawn(
        open(&app, &token, "/api/text/event-stream")
            .await
            .into_body()
            .collect(),
    );
    sleep(10 * PERIOD + SECOND / 10).await;
    assert_eq!(db.queries().len(), 11);
    assert_eq!(*seen.lock().unwrap(), ["/text/event-stream Some(7)"; 11]);
    db.set(Row::Member);
    timeout(PERIOD, reading).await.unwrap().unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_optional_rule_rechecks_a_members_stream_and_leaves_a_guests_alone() {
    let ((auth, token), db) = (login(), Database::default());
    let app = feeds()
        .layer(db.rechecking().optional())
        .layer(auth.optional());
    let members = open(&app, &token, "/text/event-stream").await.into_body();
    db.set(Row::Banned);
    timeout(PERIOD + SECOND, members.collect())
        .await
        .unwrap()
        .unwrap();
    for token in ["", &token] {
        let guests = open(&app, token, "/text/event-stream").await.into_body();
        timeout(10 * PERIOD, guests.collect()).await.unwrap_err();
    }
    assert_eq!(db.queries().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stops_reading_stalls_no_check_and_gets_nothing_after_a_ban() {
    let ((auth, token), db) = (login(), Database::default());
    let app = feeds().layer(db.rechecking()).layer(auth);
    let mut unread = open(&app, &token, "/text/event-stream").await.into_body();
    db.set(Row::Slow(SECOND));
    sleep(3 * PERIOD).await;
    timeout(SECOND / 2, unread.frame()).await.unwrap_err();
    assert_eq!((db.queries().len(), db.connections_in_use()), (2, 1));
    sleep(SECOND).await;
    assert_eq!(db.connections_in_use(), 0);
    drop(unread);
    let unread = open(&app, &token, "/text/event-stream").await.into_body();
    db.set(Row::Banned);
    sleep(PERIOD + PERIOD / 5).await;
    assert_eq!(unread.collect().await.unwrap().to_bytes(), "");

    db.set(Row::Admin);
    let _never_read = open(&app, &token, "/text/event-stream").await;
    sleep(HOUR).await;
    assert_eq!((db.queries().len(), tasks()), (5, 0));
}

#[tokio::test(start_paused = true)]
async fn once_a_stream_is_dropped_nothing_runs_and_nothing_stays_in_memory() {
    #[derive(Clone)]
    struct Context(#[allow(dead_code)] IdentityClaims);

    for is_checking in [false, true] {
        let ((auth, token), db, witness) = (login(), Database::default(), Arc::new(()));
        let keeping_claims = map_request(async |claims: IdentityClaims, mut request: Request| {
            request.extensions_mut().insert(Context(claims));
            request
        });
        let rules = feeds()
            .layer(admins())
            .layer(keeping_claims)
            .layer(db.rechecking());
        let app = rules
            .layer(Extension(Arc::clone(&witness)))
            .layer(auth)
            .with_state(());
        let at_rest = Arc::strong_count(&witness);
        let mut response = Box::pin(open(&app, &token, "/application/grpc").await.collect());
        if is_checking {
            db.set(Row::Slow(HOUR));
            timeout(PERIOD + SECOND / 100, &mut response)
                .await
                .unwrap_err();
            assert_eq!(db.connections_in_use(), 1);
        }
        assert!(Arc::strong_count(&witness) > at_rest);
        drop(response);
        tokio::task::yield_now().await;
        assert_eq!(
            (
                Arc::strong_count(&witness),
                db.connections_in_use(),
                tasks()
            ),
            (at_rest, 0, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn lines_that_their_handler_stops_at_a_ban_do_not_pass_for_whole() {
    let ((auth, token), db) = (login(), Database::default());
    let lines = async |claims: IdentityClaims| {
        let lines = stream::poll_fn(|_| Poll::<Option<Result<String, Infallible>>>::Pending);
        Body::from_stream(lines.take_until(claims.ended())).into_response()
    };
    let app = Router::new()
        .route("/", routing::get(lines))
        .layer(db.rechecking())
        .layer(auth);
    let body = open(&app, &token, "/").await.into_body();
    db.set(Row::LoggedOut);
    let error = timeout(PERIOD + SECOND, body.collect()).await.unwrap();
    assert_says(error.unwrap_err(), "revoked_token");
}

#[tokio::test]
async fn over_sockets_a_ban_ends_a_tonic_stream_and_an_event_stream() {
    let ((auth, token), db) = (login(), Database::default());
    let rule = db.members().recheck_every(SECOND / 20);
    let grpc =
        start!(transport::Server::builder().add_service(auth.layer(rule.layer(wallets_server()))));
    let requests = stream::iter([Address::default(), Address::default()]).chain(stream::pending());
    let (path, codec) = (
        "/wallet.Wallets/CheckEach".parse().unwrap(),
        ProstCodec::<_, Address>::default(),
    );
    let mut client = grpc::client(&grpc).await;
    let mut replies = client
        .streaming(grpc::authorized(requests, &token), path, codec)
        .await
        .unwrap()
        .into_inner();
    for _ in 0..2 {
        replies.message().await.unwrap().unwrap();
    }
    db.set(Row::Banned);
    assert_eq!(
        replies.message().await.unwrap_err().code(),
        tonic::Code::PermissionDenied
    );

    let db = Database::default();
    let http = serve(
        feeds()
            .layer(db.members().recheck_every(SECOND / 20))
            .layer(auth),
    )
    .await;
    let ban = async {
        until("a recheck", || db.queries().len() > 3).await;
        db.set(Row::Banned);
    };
    let (reply, ()) = tokio::join!(http.send(bearer(&token).uri("/text/event-stream")), ban);
    assert_eq!(reply.body, "data: 1\n\n");
}

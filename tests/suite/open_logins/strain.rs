//! Pauses, stubborn handlers and proxies: good users keep their streams, and others learn why not.

use std::{
    io,
    pin::pin,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use axum::{Router, body::Body, extract::Request, response::Response};
use bytes::Bytes;
use futures_util::{StreamExt as _, future::join_all, stream};
use http_body_util::BodyExt as _;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{
    sync::Semaphore,
    task::coop,
    time::{advance, timeout},
};
use tonic::transport::{self, server::TcpIncoming};
use tower::ServiceExt as _;
use tower_web3auth::EndRequestBodyLayer;
use tracing::Instrument as _;

use super::{crowd::*, *};
use crate::{
    grpc::{
        self,
        service::{Address, client, room},
        start,
    },
    support::log::Log,
};

#[tokio::test(start_paused = true)]
async fn checks_that_a_pause_has_bunched_are_spread_out_in_the_next_period() {
    for pause in [PERIOD / 2, PERIOD, PERIOD * 7 / 2] {
        let db = Database::default();
        let _waiters = wait_for_each(&many_logins(&db.rechecking()).await).await;
        sleep(2 * PERIOD).await;
        advance(pause).await;
        sleep(SLACK).await;
        for _ in 0..3 {
            let (checks, busiest) = next_period(&db).await;
            assert!(checks.abs_diff(STREAMS) < 5, "{checks} after {pause:?}");
            assert!(busiest < 150, "{busiest} after {pause:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn streams_that_a_pause_made_begin_late_and_together_are_spread_out_too() {
    let db = Database::default();
    let logins = many_logins(&db.rechecking()).await;
    advance(PERIOD).await;
    let _waiters = wait_for_each(&logins).await;
    for _ in 0..2 {
        assert!(next_period(&db).await.0 >= STREAMS);
    }
    let (checks, busiest) = next_period(&db).await;
    assert!(checks.abs_diff(STREAMS) < 5 && busiest < 150, "{busiest}");
}

#[tokio::test(start_paused = true)]
async fn a_ban_just_after_a_late_check_is_noticed_within_a_period() {
    let db = Database::default();
    let waiters = wait_for_each(&many_logins(&db.rechecking()).await).await;
    advance(PERIOD * 3 / 2).await;
    sleep(SLACK).await;
    db.set(Row::Banned);
    for ended in timeout(PERIOD, join_all(waiters)).await.unwrap() {
        assert_eq!(ended.unwrap().code(), "forbidden");
    }
}

#[tokio::test(start_paused = true)]
async fn behind_a_small_pool_a_pause_cuts_nobody_off() {
    // The checks keep it half busy, and one gives up after a tenth of a period.
    let pool = Arc::new(Semaphore::new(5));
    let is_open = Arc::new(std::sync::OnceLock::new());
    let has_opened = Arc::clone(&is_open);
    let rule = AuthorizeLayer::new(async move |_: IdentityClaims, _: &Parts| {
        if has_opened.get().is_some() {
            let connection = timeout(PERIOD / 10, pool.acquire()).await;
            let _connection = connection.map_err(AuthError::unavailable)?;
            sleep(PERIOD / 400).await;
        }
        Ok(())
    });
    let waiters = wait_for_each(&many_logins(&rule.recheck_every(PERIOD)).await).await;
    is_open.set(()).unwrap();
    sleep(2 * PERIOD).await;
    advance(PERIOD).await;
    sleep(6 * PERIOD).await;
    assert_eq!(count_ended(&waiters), 0);
}

#[tokio::test]
async fn a_handler_that_skips_its_bodys_errors_still_meets_its_own_time_limit() {
    static READS: AtomicU32 = AtomicU32::new(0);
    let ((auth, token), db) = (login(), Database::default());
    let members = db.members().recheck_every(SECOND / 100);
    let handler = async move |mut body: Body| {
        db.set(Row::Banned);
        body.frame().await.unwrap().unwrap_err();
        let other_task = tokio::spawn(async { READS.load(Relaxed) });
        let reading = async {
            while body.frame().await.unwrap().is_err() {
                let reads = READS.fetch_add(1, Relaxed);
                assert!(reads < 1000 || other_task.is_finished(), "it never yields");
            }
        };
        timeout(SECOND / 20, reading).await.unwrap_err();
    };
    let app = Router::new().fallback(handler);
    let app = app.layer((auth, members, EndRequestBodyLayer::new()));
    let upload = Body::from_stream(stream::pending::<io::Result<Bytes>>());
    let response = app.oneshot(bearer(&token).body(upload).unwrap()).await;
    assert_eq!(response.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_was_read_to_its_end_stays_whole_though_its_task_must_yield() {
    let ((auth, token), db) = (login(), Database::default());
    let guard = (auth, db.rechecking(), EndRequestBodyLayer::new());
    let handler = async move |claims: IdentityClaims, mut body: Body| {
        body.frame().await.unwrap().unwrap();
        db.set(Row::Banned);
        claims.ended().await;
        while coop::has_budget_remaining() {
            coop::consume_budget().await;
        }
        assert!(body.frame().await.is_none());
    };
    let app = Router::new().fallback(handler).layer(guard);
    let response = app.oneshot(bearer(&token).body(Body::from("all")).unwrap());
    assert_eq!(response.await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn the_log_tells_a_slow_recheck_from_one_that_failed() {
    isolate!();
    let log = Log::install();
    for (row, warnings) in [(Row::Down, 0), (Row::Slow(HOUR), 1)] {
        let db = Database::default();
        let claims = admitted(&[db.rechecking()]).await;
        db.set(row);
        claims.ended().await;
        assert_eq!(log.count("WARN", "outlasted its period").min(1), warnings);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_through_a_proxy_gets_the_refusal_and_not_its_upstreams_reset() {
    let (room, _reports) = room::server();
    let upstream = start!(transport::Server::builder().add_service(room));
    let mut to_upstream = Client::builder(TokioExecutor::new());
    let (to_upstream, address) = (to_upstream.http2_only(true).build_http(), upstream.0);
    let forward = async move |mut request: Request| {
        *request.uri_mut() = format!("http://{address}{}", request.uri().path())
            .parse()
            .unwrap();
        to_upstream.request(request).await.unwrap()
    };
    let ((auth, token), db) = (login(), Database::default());
    let guard = (
        auth,
        db.members().recheck_every(SECOND / 5),
        EndRequestBodyLayer::new(),
    );
    let proxy = serve(Router::new().fallback(forward).layer(guard)).await;
    let mut client = client::logged_in(grpc::channel(&proxy).await, &token).unwrap();
    let mut calls = Vec::new();
    for _ in 0..100 {
        let call = client.check_each(stream::pending::<Address>()).await;
        calls.push(call.unwrap().into_inner());
    }
    db.set(Row::Banned);
    for mut call in calls {
        let status = timeout(MINUTE, call.message()).await.unwrap().unwrap_err();
        assert_eq!(status.code(), tonic::Code::PermissionDenied, "{status}");
    }
}

/// How a stream ends whose own body fails after `first`, while the user's row is `row`.
async fn after_a_failure(content_type: &'static str, first: &'static str, row: Row) -> String {
    let ((auth, token), db) = (login(), Database::default());
    let feed = async move || {
        let chunks = stream::iter([Ok(first), Err(io::Error::other("reset"))]);
        Response::builder()
            .header("content-type", content_type)
            .body(Body::from_stream(chunks))
            .unwrap()
    };
    let app = Router::new().fallback(feed).layer((auth, db.rechecking()));
    let response = app.oneshot(bearer(&token).body(Body::empty()).unwrap());
    let mut body = pin!(response.await.unwrap().into_body().into_stream());
    assert_eq!(
        body.next().await.unwrap().unwrap().data_ref().unwrap(),
        first
    );
    db.set(row);
    drop(timeout(PERIOD + SLACK, db.claims().ended()).await);
    format!(
        "{:?}",
        futures_util::StreamExt::collect::<Vec<_>>(body).await
    )
}

#[tokio::test(start_paused = true)]
async fn a_bodys_own_error_gives_way_only_to_a_refusal_that_the_client_can_read() {
    const WHOLE: &str = "\0\0\0\0\0";
    const HALF: &str = "\0\0\0\0\x09half";
    for (content_type, first, is_refused) in [
        ("application/grpc", WHOLE, true),
        ("application/grpc", HALF, true),
        ("application/grpc-web", WHOLE, true),
        ("application/grpc-web", HALF, false),
        ("application/connect+proto", WHOLE, true),
        ("text/event-stream", "data: whole\n\n", false),
        ("text/event-stream", "data: half", false),
    ] {
        assert_says(
            after_a_failure(content_type, first, Row::Admin).await,
            "reset",
        );
        let ending = after_a_failure(content_type, first, Row::Banned).await;
        let said = (ending.contains("forbidden"), ending.contains("reset"));
        assert_eq!(said, (is_refused, !is_refused), "{content_type}: {ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_recheck_runs_in_the_span_in_which_its_request_was_first_checked() {
    isolate!();
    let (log, db) = (Log::install(), Database::default());
    let rules = [
        db.rechecking(),
        AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| {
            tracing::info!("in the rule");
            Ok(())
        }),
    ];
    let claims = admitted(&rules).instrument(tracing::info_span!("request", id = 7));
    let ended = claims.await.ended();
    let ended = tokio::spawn(ended.instrument(tracing::info_span!("waiter")));
    sleep(PERIOD + SLACK).await;
    db.set(Row::Banned);
    ended.await.unwrap();
    let in_the_span = |text| log.count("request{id=7}:", text);
    assert_eq!(["in the rule", "recheck failed"].map(in_the_span), [2, 1]);
}

//! What the two layers do to bodies with no option and no third layer.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};

use axum::{Extension, Router, body::Body, response::Response};
use bytes::Bytes;
use futures_util::{FutureExt as _, StreamExt as _, stream};
use http_body_util::BodyExt as _;
use tokio::time::timeout;
use tower::{Layer, ServiceExt as _, service_fn};

use super::{
    streams::{feeds, open},
    uploads::{code_of, received, silent},
    *,
};
use crate::cache::SetClock;

const MESSAGE: &[u8] = b"\0\0\0\0\x02hi";
const GRPC: &str = "application/grpc";
const NDJSON: &str = "application/x-ndjson";

/// Each chunk comes after its delay in seconds.
fn chunks(script: &[(f64, &'static [u8])]) -> Body {
    Body::from_stream(stream::iter(script.to_vec()).then(async |(delay, chunk)| {
        if delay > 0.0 {
            sleep(Duration::from_secs_f64(delay)).await;
        }
        Ok::<_, Infallible>(chunk)
    }))
}

/// What a handler behind `layers` makes of an upload, and after how many seconds.
async fn upload(
    app: impl Fn(Router) -> Router,
    token: &str,
    kind: &str,
    body: Body,
) -> (String, u64) {
    let start = Instant::now();
    let handler = async |body: Body| match body.collect().await {
        Ok(_) => "stored",
        Err(error) => code_of(&error),
    };
    let request = bearer(token).header("content-type", kind).body(body);
    let response = app(Router::new().fallback(handler)).oneshot(request.unwrap());
    let said = response.await.unwrap().collect().await.unwrap().to_bytes();
    (
        String::from_utf8_lossy(&said).into(),
        start.elapsed().as_secs(),
    )
}

#[tokio::test(start_paused = true)]
async fn an_expiry_spares_honest_uploads_and_ends_streams_of_messages() {
    let (start, rest) = MESSAGE.split_at(6);
    let never = 99_999.0;
    for (kind, script, expected) in [
        (NDJSON, &[(3890.0, MESSAGE)][..], ("stored", 3890)),
        (
            NDJSON,
            &[(3890.0, MESSAGE), (20.0, MESSAGE)],
            ("expired_token", 3900),
        ),
        (
            GRPC,
            &[(0.5, start), (5000.0, rest), (0.5, b"")],
            ("stored", 5001),
        ),
        (
            GRPC,
            &[(0.0, start), (5000.0, rest), (0.0, MESSAGE)],
            ("expired_token", 5000),
        ),
        (
            GRPC,
            &[(0.0, start), (5000.0, rest), (never, b"")],
            ("expired_token", 5001),
        ),
        (
            "application/grpc-web-text",
            &[(0.0, b"AP//////"), (never, MESSAGE)],
            ("expired_token", 3900),
        ),
        (GRPC, &[(never, MESSAGE)], ("expired_token", 3600)),
        (
            GRPC,
            &[(0.0, MESSAGE), (never, MESSAGE)],
            ("expired_token", 3600),
        ),
        (
            GRPC,
            &[(0.0, MESSAGE), (0.0, start), (never, rest)],
            ("expired_token", 3600),
        ),
        (
            "application/connect+proto",
            &[(0.0, MESSAGE), (never, MESSAGE)],
            ("expired_token", 3600),
        ),
    ] {
        let (auth, token) = login();
        let (said, seconds) =
            upload(|app| app.layer(auth.clone()), &token, kind, chunks(script)).await;
        assert_eq!((&*said, seconds), expected, "{kind} {script:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_of_known_length_outlasts_its_token_and_no_ban() {
    for (row, is_stored) in [(Row::Admin, true), (Row::Banned, false)] {
        let ((auth, token), db) = (login(), Database::default());
        let mut body: Body = received((auth, db.members()), &token, Body::from("all")).await;
        sleep(2 * HOUR).await;
        db.set(row);
        assert_eq!(body.frame().await.unwrap().is_ok(), is_stored);
    }
}

#[tokio::test(start_paused = true)]
async fn a_length_that_only_a_header_gives_spares_an_upload_too() {
    let (auth, token) = login();
    let app = Router::new().fallback(async |file: Bytes| file).layer(auth);
    let request = bearer(&token).header("content-length", MESSAGE.len());
    let response = app.oneshot(request.body(chunks(&[(5000.0, MESSAGE)])).unwrap());
    assert_eq!(response.await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn whatever_its_headers_say_a_body_that_tonic_reads_does_not_outlast_its_token_for_good() {
    let (auth, token) = login();
    let sent = tonic::body::Body::new(Body::from(MESSAGE.repeat(2)));
    let mut body: tonic::body::Body = received(auth, &token, sent).await;
    sleep(HOUR + 5 * MINUTE).await;
    let status = body.frame().await.unwrap().unwrap_err();
    assert_eq!(status.code(), tonic::Code::Unauthenticated);
}

#[tokio::test(start_paused = true)]
async fn a_unary_call_survives_an_expiry_while_its_rule_runs_and_is_checked_once() {
    let ((auth, token), db) = (login(), Database::default());
    db.set(Row::Slow(2 * HOUR));
    let layers = |app: Router| app.layer((auth.clone(), db.members()));
    let (said, _) = upload(layers, &token, GRPC, chunks(&[(0.1, MESSAGE), (0.1, b"")])).await;
    assert_eq!((&*said, db.queries().len(), tasks()), ("stored", 1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_ban_fails_an_upload_and_a_download_also_in_their_time_to_finish() {
    for ban_at in [SECOND, HOUR + MINUTE] {
        let ((auth, token), db) = (login(), Database::default());
        let pair = (auth, db.members());
        let sent: Body = received(pair.clone(), &token, silent()).await;
        let reply = open(&feeds().layer(pair), &token, "/application/x-ndjson").await;
        let both = [sent, reply.into_body()].map(|body| tokio::spawn(body.collect()));
        sleep(ban_at).await;
        assert!(!both.iter().any(|reading| reading.is_finished()));
        db.set(Row::Banned);
        sleep(PERIOD + SECOND).await;
        for reading in both {
            assert_eq!(
                code_of(&reading.now_or_never().unwrap().unwrap().unwrap_err()),
                "forbidden"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_always_has_more_fails_at_a_ban_and_keeps_failing() {
    let ((auth, token), db) = (login(), Database::default());
    let lines = async || Body::from_stream(stream::repeat(Ok::<_, Infallible>("{}\n")));
    let app = Router::new().fallback(lines).layer((auth, db.members()));
    let mut body = open(&app, &token, "/").await.into_body();
    db.set(Row::Banned);
    let mut reads = 0;
    while body.frame().await.unwrap().is_ok() {
        reads += 1;
        assert!(reads < 10_000);
        if reads <= 30 {
            tokio::time::advance(SECOND).await;
        }
    }
    assert!(body.frame().await.unwrap().is_err() && !http_body::Body::is_end_stream(&body));
}

#[tokio::test(start_paused = true)]
async fn a_withdrawn_key_or_a_policy_ends_a_stream_at_the_next_recheck() {
    for (cache_bytes, withdraws, is_second) in (0..8).map(|n| ((n & 1) << 20, n & 2 > 0, n & 4 > 0))
    {
        let (old, new, allows) = (
            Signer::new("old"),
            Signer::new("new"),
            Arc::new(AtomicBool::new(true)),
        );
        let keys = StubClient::serving(&[&old, &new]);
        let verifier = keys.builder().cache_bytes(cache_bytes).build().unwrap();
        let mut auth = Web3AuthLayer::from(verifier.clone());
        if !withdraws {
            let allows = Arc::clone(&allows);
            auth =
                auth.policy(move |_, head| head.uri == "/application/grpc" && allows.load(Relaxed));
        }
        let mut app = feeds().layer(auth);
        if is_second {
            app = app.layer(Web3AuthLayer::from(offline(&old).build().unwrap()));
        }
        let mut reading = open(&app, &old.valid(), "/application/grpc")
            .await
            .collect();
        timeout(3 * PERIOD, &mut reading).await.unwrap_err();
        allows.store(false, Relaxed);
        if withdraws {
            keys.serve(&[&new]);
            verifier.refresh().await.unwrap();
        }
        let body = timeout(PERIOD + SECOND, reading).await.unwrap().unwrap();
        let message = body.trailers().unwrap()["grpc-message"].to_str().unwrap();
        assert_says(
            message,
            if withdraws {
                "unknown_key"
            } else {
                "forbidden"
            },
        );
    }
}

#[tokio::test(start_paused = true)]
async fn claims_follow_their_key_even_without_a_layer_or_their_verifier() {
    let (old, other) = (Signer::new("old"), Signer::new("new"));
    for replacement in [&other, &Signer::new("old")] {
        let keys = StubClient::serving(&[&old]);
        let verifier = keys.builder().build().unwrap();
        let mut ended = verifier.verify(&old.valid()).await.unwrap().ended();
        drop(verifier);
        timeout(3 * PERIOD, &mut ended).await.unwrap_err();
        keys.serve(&[replacement]);
        let why = timeout(Duration::from_secs(660), ended).await.unwrap();
        assert_eq!(why.code(), "unknown_key");
    }
}

#[tokio::test(start_paused = true)]
async fn a_login_outlasts_a_new_name_for_its_key_and_ends_at_once_if_that_key_leaks() {
    let signer = Signer::new("k");
    let keys = StubClient::serving(&[&signer]);
    let verifier = keys.builder().build().unwrap();
    let mut ended = verifier.verify(&signer.naming(None)).await.unwrap().ended();
    let mut jwk = signer.jwk();
    let mut publish = |member: &str, value: String| {
        jwk[member] = value.into();
        let set = serde_json::json!({ "keys": [jwk] });
        keys.answer(http::Response::builder(), &set.to_string());
    };
    publish("kid", "renamed".into());
    verifier.refresh().await.unwrap();
    timeout(4 * PERIOD, &mut ended).await.unwrap_err();
    // This fetch counts as failed, which must not earn the login an outage's patience.
    publish("d", crate::support::signer::b64(signer.secret()));
    verifier.refresh().await.unwrap_err();
    let why = timeout(PERIOD + SECOND, ended).await.unwrap();
    assert_eq!(why.code(), "unknown_key");
}

#[tokio::test(start_paused = true)]
async fn a_login_outlasts_the_key_server_until_its_keys_are_stale() {
    let signer = Signer::new("k");
    let keys = StubClient::serving(&[&signer]);
    let verifier = keys.builder().max_stale(20 * PERIOD).build().unwrap();
    let mut ended = verifier.verify(&signer.valid()).await.unwrap().ended();
    keys.answer(http::Response::builder().status(503), "");
    timeout(21 * PERIOD, &mut ended).await.unwrap_err();
    let why = timeout(3 * PERIOD, ended).await.unwrap();
    assert_eq!(why.code(), "keys_unavailable");
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_joins_later_puts_no_ban_off() {
    let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
    auth.admit(&token, &mut head).await.unwrap();
    db.members().admit(&mut head).await.unwrap();
    sleep(PERIOD - SECOND).await;
    let sooner = admins().recheck_every(PERIOD - SECOND);
    let claims = sooner.admit(&mut head).await.unwrap();
    db.set(Row::Banned);
    let why = timeout(2 * SECOND, claims.ended()).await.unwrap();
    assert_eq!(why.code(), "forbidden");
}

#[tokio::test(start_paused = true)]
async fn a_rule_ends_a_stream_whose_claims_the_apps_own_middleware_gave() {
    let ((auth, token), db) = (login(), Database::default());
    let claims = auth.admit(&token, &mut handshake()).await.unwrap();
    let app = feeds().layer((Extension(claims), db.members()));
    let reading = open(&app, &token, "/application/grpc").await.collect();
    db.set(Row::Banned);
    let body = timeout(PERIOD + SECOND, reading).await.unwrap().unwrap();
    assert_eq!(body.trailers().unwrap()["grpc-status"], "7");
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_says_once_is_not_repeated_and_its_value_stands() {
    let ((auth, token), db, charged) = (login(), Database::default(), Arc::new(AtomicU32::new(0)));
    let counter = Arc::clone(&charged);
    let quota = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        counter.fetch_add(1, Relaxed);
        Ok(User {
            is_admin: true,
            claims,
        })
    });
    db.set(Row::Member);
    let app = feeds().layer((auth, Extension(()), db.members(), quota.once(), admins()));
    let reading = open(&app, &token, "/text/event-stream").await.collect();
    timeout(10 * PERIOD + SECOND / 10, reading)
        .await
        .unwrap_err();
    assert_eq!((charged.load(Relaxed), db.queries().len()), (1, 11));
}

#[test]
fn without_a_runtime_a_body_looks_at_the_clock_at_each_frame_and_nothing_panics() {
    for (kind, seconds) in [("text/event-stream", 3600), (GRPC, 3600), (NDJSON, 3900)] {
        let (signer, clock, db) = (Signer::new("k"), SetClock::default(), Database::default());
        let auth = Web3AuthLayer::from(offline(&signer).clock(clock.reader()).build().unwrap());
        let echo = service_fn(async |request: http::Request<Body>| {
            Response::builder()
                .header("content-type", kind)
                .body(request.into_body())
        });
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        let sent = Body::from_stream(stream::poll_fn(move |cx| receiver.poll_recv(cx)));
        let call = (auth, db.members())
            .layer(echo)
            .oneshot(bearer(&signer.valid()).body(sent).unwrap());
        let mut body = call.now_or_never().unwrap().unwrap().into_body();
        let mut passes = || {
            let _ = body.frame().now_or_never();
            let _ = sender.send(Ok::<_, Infallible>(Bytes::from(MESSAGE)));
            matches!(body.frame().now_or_never(), Some(Some(Ok(frame))) if frame.is_data())
        };
        clock.step(seconds - 1);
        assert!(
            passes()
                && passes()
                && db.claims().ended().now_or_never().is_some() == (kind == NDJSON)
        );
        clock.step(1);
        assert!(!passes(), "{kind}");
    }
}

#[test]
fn without_a_runtime_a_waiter_runs_the_rechecks_itself() {
    let (db, (auth, signer), mut head) = (Database::default(), offline_layer(), handshake());
    auth.admit(&signer.valid(), &mut head)
        .now_or_never()
        .unwrap()
        .unwrap();
    let members = db.members().recheck_every(Duration::ZERO);
    let mut ended = members
        .admit(&mut head)
        .now_or_never()
        .unwrap()
        .unwrap()
        .ended();
    db.set(Row::Banned);
    std::thread::sleep(SECOND / 100);
    let why = (0..2).find_map(|_| (&mut ended).now_or_never());
    assert_eq!(why.unwrap().code(), "forbidden");
}

#[test]
fn without_a_runtime_a_recheck_may_wait_and_a_good_login_goes_on() {
    let ((auth, signer), mut head, passed) =
        (offline_layer(), handshake(), Arc::new(AtomicU32::new(0)));
    let counter = Arc::clone(&passed);
    let waits = AuthorizeLayer::new(async move |_: IdentityClaims, _: &Parts| {
        if counter.load(Relaxed) > 0 {
            tokio::task::yield_now().await;
        }
        Ok(counter.fetch_add(1, Relaxed))
    });
    let waits = waits.recheck_every(SECOND / 10);
    auth.admit(&signer.valid(), &mut head)
        .now_or_never()
        .unwrap()
        .unwrap();
    let mut ended = waits
        .admit(&mut head)
        .now_or_never()
        .unwrap()
        .unwrap()
        .ended();
    for _ in 0..10_000 {
        assert!((&mut ended).now_or_never().is_none());
        if passed.load(Relaxed) == 3 {
            return;
        }
        std::thread::sleep(SECOND / 1000);
    }
    panic!("no recheck finishes");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_always_late_still_gets_a_frame_for_each_recheck() {
    let ((auth, token), db) = (login(), Database::default());
    let mut body: Body = received((auth, db.members()), &token, chunks(&[(0.0, MESSAGE)])).await;
    for passes in [false, true] {
        sleep(2 * PERIOD).await;
        assert_eq!(body.frame().now_or_never().is_some(), passes);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_rechecked_for_a_message_that_finishes_after_the_login_has_ended() {
    for (row, ends_after) in [(Row::Banned, PERIOD), (Row::Admin, HOUR)] {
        let ((auth, token), db) = (login(), Database::default());
        let event = async || {
            let mut script = [(10.0, &b"x"[..]); 1000];
            script[0] = (0.0, b"data: ");
            ([("content-type", "text/event-stream")], chunks(&script))
        };
        let app = Router::new().fallback(event).layer((auth, db.members()));
        let mut reading = open(&app, &token, "/").await.collect();
        db.set(row);
        timeout(ends_after + SECOND, &mut reading)
            .await
            .unwrap_err();
        let queries = db.queries().len();
        reading.await.unwrap_err();
        assert_eq!(db.queries().len(), queries);
    }
}

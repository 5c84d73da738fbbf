//! One owner of a request's checks: what it keeps, for how long, and on which runtime they run.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use axum::{Extension, Router, body::Body, routing};
use futures_util::FutureExt as _;
use http_body_util::BodyExt as _;
use tokio::{runtime::Builder, time::timeout};
use tower::ServiceExt as _;

use super::{combined::admins_where_needed, streams::feeds, *};

type Slot = Arc<Mutex<Option<IdentityClaims>>>;

#[tokio::test(start_paused = true)]
async fn claims_that_a_handler_leaves_for_a_logger_keep_no_request_in_memory() {
    for path in ["/plain", "/text/event-stream"] {
        let (auth, token) = login();
        let leave = axum::middleware::map_request(
            async |claims: IdentityClaims,
                   slot: Extension<Slot>,
                   request: axum::extract::Request| {
                *slot.lock().unwrap() = Some(claims);
                request
            },
        );
        let anyone =
            AuthorizeLayer::new(async |claims: IdentityClaims, _: &Parts| Ok(Arc::new(claims)));
        let layers = (
            auth.policy(|_, _| true),
            anyone.clone().once(),
            anyone,
            leave,
        );
        let app = feeds().route("/plain", routing::get("ok")).layer(layers);
        let slot = Slot::default();
        let request = bearer(&token).uri(path).extension(Arc::clone(&slot));
        let response = app.oneshot(request.body(Body::empty()).unwrap()).await;
        drop(timeout(2 * PERIOD, response.unwrap().collect()).await);
        assert!(slot.lock().unwrap().is_some());
        assert_eq!((Arc::strong_count(&slot), tasks()), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_sockets_claims_keep_nothing_in_memory_though_a_rules_value_holds_them() {
    let ((auth, token), mut head, witness) = (login(), handshake(), Arc::new(()));
    let keeps =
        || AuthorizeLayer::new(async |claims: IdentityClaims, _: &Parts| Ok(Arc::new(claims)));
    head.extensions.insert(Arc::clone(&witness));
    let auth = auth.policy(|_, _| true);
    for rule in [keeps(), keeps(), keeps().once()] {
        auth.admit(&token, &mut head).await.unwrap();
        let ended = rule.admit(&mut head).await.unwrap().ended();
        timeout(2 * PERIOD, ended).await.unwrap_err();
    }
    drop(head);
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_the_claims_that_an_outer_rule_stored_agrees_with_the_handlers() {
    let ((auth, token), db) = (login(), Database::default());
    let (sender, mut waiters) = tokio::sync::mpsc::unbounded_channel();
    let handler = async move |user: Extension<User>| drop(sender.send(user.claims.ended()));
    let layers = (
        auth.clone(),
        db.members(),
        Extension(true),
        admins_where_needed(&db),
    );
    let app = Router::new().fallback(handler).layer(layers);
    drop(
        app.oneshot(bearer(&token).body(Body::empty()).unwrap())
            .await,
    );

    let mut head = handshake();
    auth.admit(&token, &mut head).await.unwrap();
    db.members().admit(&mut head).await.unwrap();
    head.extensions.insert(true);
    admins_where_needed(&db).admit(&mut head).await.unwrap();
    drop(head);

    let both = [waiters.try_recv().unwrap(), db.claims().ended()].map(tokio::spawn);
    sleep(3 * PERIOD).await;
    assert!(!both.iter().any(|ended| ended.is_finished()));
    db.set(Row::Member);
    sleep(PERIOD + SECOND).await;
    for ended in both {
        assert_eq!(ended.now_or_never().unwrap().unwrap().code(), "forbidden");
    }
}

#[tokio::test(start_paused = true)]
async fn claims_that_outlive_their_reply_still_meet_a_ban() {
    let ((auth, token), db) = (login(), Database::default());
    let app = Router::new()
        .fallback(async || ())
        .layer((auth, db.members(), admins()));
    drop(
        app.oneshot(bearer(&token).body(Body::empty()).unwrap())
            .await,
    );
    let (claims, start) = (db.claims(), Instant::now());
    db.set(Row::Slow(2 * SECOND));
    while claims.ended().now_or_never().is_none() {
        sleep(SECOND / 10).await;
        assert_eq!(db.connections_in_use(), usize::from(tasks() > 0));
        if start.elapsed() == 3 * PERIOD {
            db.set(Row::Member);
        }
        assert!(start.elapsed() < 4 * PERIOD + SECOND);
    }
    assert!(start.elapsed() >= 3 * PERIOD);
}

#[test]
fn a_rule_that_blocks_every_thread_for_a_period_only_slows_the_server() {
    const THREADS: usize = 2;
    let period = SECOND / 50;
    let runtime = Builder::new_multi_thread()
        .worker_threads(THREADS)
        .enable_all()
        .build()
        .unwrap();
    let (checks, (auth, signer)) = (Arc::new(AtomicU32::new(0)), offline_layer());
    let counter = Arc::clone(&checks);
    let blocking = AuthorizeLayer::new(async move |_: IdentityClaims, _: &Parts| {
        counter.fetch_add(1, Relaxed);
        std::thread::sleep(period * 3 / 2);
        Ok(())
    });
    let ticks = async || {
        let ticks = futures_util::stream::unfold((), async |()| {
            sleep(SECOND / 100).await;
            Some((Ok::<_, std::io::Error>("tick"), ()))
        });
        Body::from_stream(ticks)
    };
    let app = Router::new()
        .fallback(ticks)
        .layer((auth, blocking.recheck_every(period)));
    let (sender, outcomes) = std::sync::mpsc::channel();
    for _ in 0..THREADS {
        let (app, checks, sender, token) = (
            app.clone(),
            Arc::clone(&checks),
            sender.clone(),
            signer.valid(),
        );
        runtime.spawn(async move {
            let mut body = streams::open(&app, &token, "/").await.into_body();
            while checks.load(Relaxed) < 20 {
                body.frame().await.unwrap().unwrap();
            }
            sender.send(tokio::spawn(sleep(period)).await.is_ok())
        });
    }
    for _ in 0..THREADS {
        assert_eq!(outcomes.recv_timeout(MINUTE), Ok(true));
    }
}

#[test]
fn rechecks_follow_their_waiter_to_another_runtime() {
    let period = SECOND / 20;
    for (is_dropped, is_checking, is_same_future) in
        (0..8).map(|n| (n & 1 > 0, n & 2 > 0, n & 4 > 0))
    {
        let (db, first, second) = (Database::default(), runtime(), runtime());
        let claims = first.block_on(admitted(&[db.members().recheck_every(period)]));
        let mut ended = claims.ended();
        db.set(if is_checking {
            Row::Slow(HOUR)
        } else {
            Row::Admin
        });
        first.block_on(async {
            let is_time = || db.queries().len() > 1 && (db.connections_in_use() > 0) == is_checking;
            tokio::select! {
                why = &mut ended => panic!("{why}"),
                () = until("a recheck", is_time) => {}
            }
        });
        let _idle = (!is_dropped).then_some(first);
        if !is_same_future {
            ended = claims.ended();
        }
        db.set(Row::Admin);
        let before = db.queries().len();
        second.block_on(async {
            tokio::select! {
                why = &mut ended => panic!("a good user is cut: {why}"),
                () = until("more rechecks", || db.queries().len() > before + 3) => {}
            }
            db.set(Row::Banned);
            assert_eq!(timeout(MINUTE, ended).await.unwrap().code(), "forbidden");
        });
    }
}

#[tokio::test]
async fn another_token_finds_none_of_the_earlier_logins_values() {
    let ((auth, signer), db) = (offline_layer(), Database::default());
    let (admins_token, others) = (signer.valid(), signer.token(json!({ "name": "other" })));
    let counts = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| Ok(7_u32)).once();
    let refuses = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| {
        Err::<(), _>(AuthError::forbidden())
    });
    for (next, is_refused, stays) in [
        (&*others, false, false),
        ("forged", false, false),
        (&admins_token, true, false),
        (&admins_token, false, true),
    ] {
        let mut head = handshake();
        head.extensions.insert("the app's own");
        auth.admit(&admins_token, &mut head).await.unwrap();
        db.members().admit(&mut head).await.unwrap();
        counts.admit(&mut head).await.unwrap();
        if is_refused {
            refuses.admit(&mut head).await.unwrap_err();
        }
        drop(auth.admit(next, &mut head).await);
        let values = [
            head.extensions.get::<User>().is_some(),
            head.extensions.get::<u32>().is_some(),
        ];
        assert_eq!(
            (values, head.extensions.get()),
            ([stays; 2], Some(&"the app's own"))
        );
        assert_eq!(admins().admit(&mut head).await.is_ok(), stays);
    }
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_copies_of_a_head_are_each_rechecked_once_and_a_long_row_of_rules_is_dropped()
{
    let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
    let claims = auth.admit(&token, &mut head).await.unwrap();
    let (rule, mut copies) = (db.members(), Vec::new());
    for _ in 0..10_000 {
        copies.push(rule.admit(&mut head.clone()).await.unwrap());
    }
    timeout(PERIOD + SECOND / 100, claims.ended())
        .await
        .unwrap_err();
    assert_eq!(db.queries().len(), 20_000);
    for _ in 0..3_000 {
        admins_where_needed(&db)
            .once()
            .admit(&mut head)
            .await
            .unwrap();
    }
    let small_stack = std::thread::Builder::new().stack_size(64 << 10);
    small_stack.spawn(|| drop(head)).unwrap().join().unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_outlives_its_reply_keeps_the_extensions_for_its_rechecks() {
    let ((auth, token), db) = (login(), Database::default());
    let layers = (auth, Extension(true), admins_where_needed(&db));
    let body: Body = uploads::received(layers, &token, uploads::silent()).await;
    db.set(Row::Member);
    let error = timeout(PERIOD + SECOND, body.collect())
        .await
        .unwrap()
        .unwrap_err();
    assert_eq!(uploads::code_of(&error), "forbidden");
}

#[tokio::test(start_paused = true)]
async fn the_claims_that_a_rule_gets_at_a_recheck_agree_too() {
    let db = Database::default();
    timeout(
        PERIOD + SECOND / 10,
        admitted(&[db.members()]).await.ended(),
    )
    .await
    .unwrap_err();
    assert_eq!(db.queries().len(), 2);
    db.set(Row::Banned);
    assert_eq!(db.claims().ended().await.code(), "forbidden");
}

#[tokio::test(start_paused = true)]
async fn a_recheck_that_was_stopped_with_its_reply_is_repeated_as_soon_as_anything_waits() {
    let ((auth, token), db) = (login(), Database::default());
    let app = feeds().layer((auth, db.members()));
    let reading = streams::open(&app, &token, "/text/event-stream")
        .await
        .collect();
    db.set(Row::Slow(HOUR));
    tokio::select! {
        _ = reading => unreachable!(),
        () = async { while db.connections_in_use() == 0 { sleep(SECOND).await } } => {}
    }
    db.set(Row::Banned);
    sleep(SECOND / 10).await;
    let why = timeout(SECOND / 10, db.claims().ended()).await.unwrap();
    assert_eq!(why.code(), "forbidden");
}

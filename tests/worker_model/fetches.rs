//! Key fetches whose callers leave, and fetches that stop without notice.

use std::time::Duration;

use futures_util::{FutureExt as _, future::join_all};
use tokio::time::{Instant, advance, sleep, timeout};
use tower::ServiceExt as _;

use crate::{
    Verifier,
    host::{HAS_TIMERS, kept_alive, stop_tasks},
    support::{log::Log, *},
};

const LATENCY: Duration = Duration::from_millis(100);
const STOPPED: &str = "a key fetch stopped without an answer";

/// A verifier that holds `signer`'s key. Each later answer takes `latency`.
async fn warm(signer: &Signer, latency: Duration) -> (StubClient, Verifier) {
    let client = StubClient::serving(&[signer]);
    let log = client.clone();
    let distant = client.clone().map_future(move |answer| {
        let is_first = log.requests().len() == 1;
        sleep(if is_first { LATENCY } else { latency }).then(|()| answer)
    });
    let verifier = builder().http_client(distant).build().unwrap();
    assert_eq!(verdict(&verifier, &signer.valid()).await, "ok");
    (client, verifier)
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_recorded_though_every_caller_leaves_and_the_held_keys_then_serve() {
    let signer = Signer::new("k");
    let ((client, verifier), token) = (warm(&signer, HOUR).await, signer.valid());
    sleep(21 * MINUTE).await;
    assert!(verifier.verify(&token).now_or_never().is_none());
    sleep(5 * SECOND + LATENCY).await;
    assert_says(verifier.status()[0].last_error().unwrap(), "timed out");
    assert_eq!(code(&at_once(&verifier, &token)), "ok");
    assert_eq!((client.requests().len(), kept_alive()), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn unknown_keys_whose_callers_leave_cause_one_fetch_in_a_cooldown() {
    let signer = Signer::new("k");
    let (client, verifier) = warm(&signer, LATENCY).await;
    for n in 0..50 {
        let token = signer.naming(Some(&n.to_string()));
        _ = timeout(LATENCY / 3, verifier.verify(&token)).await;
        sleep(LATENCY).await;
    }
    assert_eq!(client.requests().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_caller_keeps_its_own_request_alive_while_it_waits() {
    let signer = Signer::new("k");
    let ((_, verifier), token) = (warm(&signer, LATENCY).await, signer.naming(Some("new")));
    let callers = join_all((0..3).map(|_| verdict(&verifier, &token)));
    let (_, during) = tokio::join!(callers, sleep(LATENCY / 2).map(|()| kept_alive()));
    assert_eq!((during, kept_alive()), (3 + 1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_is_due_holds_up_no_request_and_no_task_outlives_its_fetch() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let ((client, verifier), token) = (warm(&old, LATENCY).await, old.valid());
    client.serve(&[&new]);
    assert_eq!(code(&at_once(&verifier, &token)), "ok");
    assert_eq!(kept_alive(), 0);
    sleep(11 * MINUTE).await;
    assert_eq!(client.requests().len(), 1);
    assert_eq!(code(&at_once(&verifier, &token)), "ok");
    sleep(2 * LATENCY).await;
    assert_eq!(verifier.status()[0].key_ids(), ["new"]);
    assert_eq!((client.requests().len(), kept_alive()), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn one_of_those_who_wait_soon_takes_over_a_fetch_that_has_stopped() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let ((client, verifier), token) = (warm(&old, LATENCY).await, new.valid());
    client.serve(&[&new]);
    let (start, callers) = (Instant::now(), (0..10).map(|_| verdict(&verifier, &token)));
    let stop = sleep(LATENCY / 2).map(|()| stop_tasks());
    assert_eq!(
        tokio::join!(join_all(callers), stop),
        (vec!["ok"; 10], true)
    );
    assert!(start.elapsed() < SECOND + 2 * LATENCY);
    assert_eq!(client.requests().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_background_refresh_that_stops_is_logged_and_the_next_request_starts_another() {
    isolate!();
    let log = Log::install();
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let ((client, verifier), token) = (warm(&old, 4 * SECOND).await, old.valid());
    client.serve(&[&new]);
    let after_a_request = || {
        assert_eq!(code(&at_once(&verifier, &token)), "ok");
        (client.requests().len(), log.count("WARN", STOPPED))
    };
    sleep(11 * MINUTE).await;
    assert_eq!(after_a_request(), (2, 0));
    sleep(3 * SECOND).await;
    assert_eq!(after_a_request(), (2, 0), "it is only slow");
    assert!(stop_tasks());
    sleep(6 * SECOND).await;
    assert_eq!([after_a_request(), after_a_request()], [(3, 1); 2]);
    sleep(5 * SECOND).await;
    assert_eq!(verifier.status()[0].key_ids(), ["new"]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_stopped_is_logged_though_the_next_request_finds_the_keys_overdue() {
    isolate!();
    let log = Log::install();
    let signer = Signer::new("k");
    let ((_, verifier), token) = (warm(&signer, LATENCY).await, signer.valid());
    sleep(11 * MINUTE).await;
    assert_eq!(code(&at_once(&verifier, &token)), "ok");
    assert!(stop_tasks());
    sleep(HOUR).await;
    assert_eq!(verdict(&verifier, &token).await, "ok");
    assert_eq!(log.count("WARN", STOPPED), 1);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_that_is_slow_or_late_is_not_taken_for_one_that_has_stopped() {
    for lateness in [Duration::ZERO, LATENCY * 4, SECOND] {
        let (old, new) = (Signer::new("old"), Signer::new("new"));
        let ((client, verifier), token) = (warm(&old, 4 * SECOND).await, new.valid());
        client.serve(&[&new]);
        let overload = async {
            loop {
                sleep(LATENCY / 100).await;
                advance(lateness).await;
            }
        };
        let answer =
            tokio::select! { biased; a = verdict(&verifier, &token) => a, a = overload => a };
        assert_eq!((answer, client.requests().len()), ("ok", 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_whose_fetches_both_stop_gets_503_and_not_the_overdue_keys() {
    let signer = Signer::new("k");
    let ((client, verifier), token) = (warm(&signer, LATENCY).await, signer.valid());
    sleep(21 * MINUTE).await;
    let stopping = async {
        loop {
            sleep(LATENCY / 2).await;
            stop_tasks();
        }
    };
    let error = tokio::select! { a = verifier.verify(&token) => a.unwrap_err(), a = stopping => a };
    assert_eq!(
        (error.code(), client.requests().len()),
        ("keys_unavailable", 3)
    );
    assert_eq!(verdict(&verifier, &token).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn without_a_timer_overdue_keys_give_503_and_the_next_caller_fetches_at_once() {
    let signer = Signer::new("k");
    let ((_, verifier), token) = (warm(&signer, LATENCY).await, signer.valid());
    sleep(21 * MINUTE).await;
    HAS_TIMERS.set(false);
    let error = verifier.verify(&token).await.unwrap_err();
    assert_eq!(error.code(), "keys_unavailable");
    assert_says(error, "too many timers");
    sleep(LATENCY).await;
    HAS_TIMERS.set(true);
    let start = Instant::now();
    assert_eq!(verdict(&verifier, &token).await, "ok");
    assert!(start.elapsed() < 2 * LATENCY);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_got_no_timer_is_tried_again_after_the_cooldown() {
    let signer = Signer::new("k");
    let ((client, verifier), token) = (warm(&signer, LATENCY).await, signer.valid());
    sleep(11 * MINUTE).await;
    HAS_TIMERS.set(false);
    let mut fetches = Vec::new();
    for _ in 0..4 {
        assert_eq!(code(&at_once(&verifier, &token)), "ok");
        fetches.push(client.requests().len());
        sleep(4 * SECOND).await;
        HAS_TIMERS.set(true);
    }
    assert_eq!(fetches, [1, 1, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_whose_own_fetch_ends_does_not_take_a_newer_one_for_stopped() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let ((client, verifier), token) = (warm(&old, SECOND + LATENCY / 10).await, new.valid());
    client.serve(&[&new]);
    let refresh = async {
        sleep(LATENCY).await;
        verifier.refresh().await.unwrap();
    };
    assert_eq!(tokio::join!(verdict(&verifier, &token), refresh).0, "ok");
    assert_eq!(client.requests().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_a_pause_excused_is_reported_when_its_caller_gives_up() {
    let signer = Signer::new("k");
    let ((_, verifier), token) = (warm(&signer, HOUR).await, signer.naming(Some("new")));
    let trouble = async {
        sleep(LATENCY).await;
        advance(6 * SECOND).await;
        sleep(LATENCY).await;
        assert!(stop_tasks());
    };
    let error = tokio::join!(verifier.verify(&token), trouble)
        .0
        .unwrap_err();
    // Its backoff counts from when it was sent, and so is over.
    assert_eq!(error.retry_after(), Some(SECOND));
    assert_says(error, "timed out");
}

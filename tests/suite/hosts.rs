//! Hosts that do not run all the time: synchronous, serverless and suspended ones.

use std::{
    env,
    io::{BufRead as _, BufReader, Write as _},
    process::Stdio,
    time::Duration,
};

use http::{Request, Response};
use tokio::time::{Instant, advance, sleep};
use tower::ServiceExt as _;
use tower_web3auth::{Verifier, VerifierBuilder};

use crate::{cache::SetClock, support::*};

const LATENCY: Duration = Duration::from_millis(60);

/// Answers with the keys of the moment at which it was asked, `LATENCY` later.
fn distant(client: &StubClient) -> VerifierBuilder {
    let delayed = client.clone().map_future(|answer| async {
        sleep(LATENCY).await;
        answer.await
    });
    builder().http_client(delayed)
}

fn hanging_after_one(client: &StubClient) -> VerifierBuilder {
    let log = client.clone();
    builder().http_client(client.clone().map_future(move |answer| {
        let is_first = log.requests().len() == 1;
        async move {
            sleep(if is_first { LATENCY } else { HOUR }).await;
            answer.await
        }
    }))
}

fn last_error(verifier: &Verifier) -> Option<String> {
    verifier.status()[0].last_error().map(ToString::to_string)
}

#[test]
fn a_host_that_only_calls_block_on_drops_a_withdrawn_key() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let (client, runtime, token) = (StubClient::serving(&[&old]), runtime(), old.valid());
    let clock = SetClock::default();
    let verifier = distant(&client).clock(clock.reader()).build().unwrap();
    assert_eq!(runtime.block_on(verdict(&verifier, &token)), "ok");
    client.serve(&[&new]);
    // These calls never yield, so no background task gets to run.
    for _ in 0..19 {
        clock.step(60);
        assert_eq!(runtime.block_on(verdict(&verifier, &token)), "ok");
    }
    assert_eq!(client.requests().len(), 1);
    clock.step(60);
    assert_eq!(runtime.block_on(verdict(&verifier, &token)), "unknown_key");
}

#[tokio::test(start_paused = true)]
async fn a_host_that_is_frozen_between_requests_records_no_outage() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let client = StubClient::serving(&[&old]);
    let verifier = distant(&client).build().unwrap();
    assert_eq!(verdict(&verifier, &old.valid()).await, "ok");
    for _ in 0..8 {
        advance(11 * MINUTE).await;
        assert_eq!(verdict(&verifier, &old.valid()).await, "ok");
        sleep(LATENCY / 6).await;
        assert_eq!(last_error(&verifier), None);
    }
    client.serve(&[&new]);
    advance(20 * MINUTE).await;
    assert_eq!(verdict(&verifier, &old.valid()).await, "unknown_key");
    assert_eq!(verdict(&verifier, &new.valid()).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_freeze_just_short_of_the_timeout_does_not_use_it_up() {
    let signer = Signer::new("k");
    let slow = StubClient::serving(&[&signer]).map_future(|answer| async {
        for _round_trip in 0..3 {
            sleep(LATENCY).await;
        }
        answer.await
    });
    let (verifier, token) = (builder().http_client(slow).build().unwrap(), signer.valid());
    let freeze = async {
        sleep(LATENCY / 6).await;
        advance(5 * SECOND - LATENCY / 3).await;
    };
    assert_eq!(tokio::join!(verdict(&verifier, &token), freeze).0, "ok");
    assert_eq!(last_error(&verifier), None);
}

#[tokio::test(start_paused = true)]
async fn a_suspend_makes_a_refresh_due_and_a_long_one_makes_requests_wait() {
    let (old, new, clock) = (Signer::new("old"), Signer::new("new"), SetClock::default());
    let client = StubClient::serving(&[&old]);
    let verifier = distant(&client).clock(clock.reader()).build().unwrap();
    verifier.verify(&old.valid()).await.unwrap();
    clock.step(601);
    assert_eq!(code(&at_once(&verifier, &old.valid())), "ok");
    sleep(SECOND).await;
    assert_eq!(client.requests().len(), 2);
    client.serve(&[&new]);
    clock.step(1200);
    assert_eq!(verdict(&verifier, &old.valid()).await, "unknown_key");
}

#[tokio::test(start_paused = true)]
async fn overdue_requests_share_one_fetch_and_the_held_keys_serve_if_it_hangs() {
    let (signer, clock) = (Signer::new("k"), SetClock::default());
    let client = StubClient::serving(&[&signer]);
    let verifier = hanging_after_one(&client).clock(clock.reader());
    let (verifier, token) = (verifier.build().unwrap(), signer.valid());
    verifier.verify(&token).await.unwrap();
    clock.step(1200);
    let start = Instant::now();
    let answers = futures_util::future::join_all((0..50).map(|_| verdict(&verifier, &token)));
    assert_eq!(answers.await, ["ok"; 50]);
    assert_eq!((start.elapsed(), client.requests().len()), (5 * SECOND, 2));
    assert_says(last_error(&verifier).unwrap(), "timed out");
    assert_eq!(code(&at_once(&verifier, &token)), "ok");
}

#[tokio::test(start_paused = true)]
async fn on_a_host_that_runs_all_the_time_no_outage_makes_a_known_key_wait() {
    let signer = Signer::new("k");
    let client = StubClient::serving(&[&signer]);
    let (verifier, token) = (distant(&client).build().unwrap(), signer.valid());
    verifier.verify(&token).await.unwrap();
    for second in 0..3000 {
        if second == 1500 {
            let busy = Response::builder().status(429).header("retry-after", "99");
            client.answer(busy, "");
        }
        sleep(SECOND).await;
        assert_eq!(code(&at_once(&verifier, &token)), "ok");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_fetch_times_out_even_on_a_runtime_that_is_always_late() {
    let hung = tower::service_fn(|_: Request<()>| {
        std::future::pending::<std::io::Result<Response<String>>>()
    });
    let verifier = builder().http_client(hung).build().unwrap();
    let token = Signer::new("k").valid();
    assert!(futures_util::FutureExt::now_or_never(verifier.verify(&token)).is_none());
    for _ in 0..22 {
        advance(SECOND).await;
        tokio::task::yield_now().await;
    }
    assert_says(last_error(&verifier).unwrap(), "timed out");
}

#[tokio::test(start_paused = true)]
async fn under_a_short_period_only_the_first_hung_fetch_makes_a_known_key_wait() {
    let signer = Signer::new("k");
    let verifier = hanging_after_one(&StubClient::serving(&[&signer])).refresh_interval(SECOND);
    let (verifier, token) = (verifier.build().unwrap(), signer.valid());
    verifier.verify(&token).await.unwrap();
    sleep(6 * SECOND).await;
    for _ in 0..300 {
        assert_eq!(code(&at_once(&verifier, &token)), "ok");
        sleep(SECOND / 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn overlapping_refreshes_fail_nobody_and_let_no_overdue_key_pass() {
    let (old, new, clock) = (Signer::new("old"), Signer::new("new"), SetClock::default());
    let client = StubClient::serving(&[&old]);
    let verifier = distant(&client).clock(clock.reader()).build().unwrap();
    for (key, expected) in [(&old, "ok"), (&new, "unknown_key")] {
        client.serve(&[key]);
        let refresh = async |delay| {
            sleep(Duration::from_millis(delay)).await;
            verifier.refresh().await.unwrap();
        };
        let (token, refreshes) = (
            old.valid(),
            futures_util::future::join_all((1..40).map(refresh)),
        );
        assert_eq!(
            tokio::join!(verdict(&verifier, &token), refreshes).0,
            expected
        );
        clock.step(1300);
    }
}

#[tokio::test(start_paused = true)]
async fn not_modified_vouches_only_for_the_set_that_was_asked_about() {
    let (kept, added) = (Signer::new("kept"), Signer::new("added"));
    let (client, tagged) = (StubClient::default(), |etag| {
        Response::builder().header("etag", etag)
    });
    client.answer(tagged("1"), &signer::jwks(&[&kept]));
    let verifier = distant(&client).build().unwrap();
    verifier.verify(&kept.valid()).await.unwrap();
    client.answer(tagged("2"), &signer::jwks(&[&kept, &added]));
    // The origin goes back to the first set while the second is on its way.
    let roll_back = async {
        sleep(LATENCY / 2).await;
        client.answer(tagged("1").status(304), "");
        let then_in_full = async {
            sleep(LATENCY / 2).await;
            client.answer(tagged("1"), &signer::jwks(&[&kept]));
        };
        tokio::join!(verifier.refresh(), then_in_full).0.unwrap();
    };
    let token = added.valid();
    assert_eq!(tokio::join!(verdict(&verifier, &token), roll_back).0, "ok");
    assert_eq!(verifier.status()[0].key_ids(), ["kept"]);
}

#[test]
fn overdue_keys_that_no_runtime_can_refresh_serve_and_show_in_the_status() {
    let (signer, clock) = (Signer::new("k"), SetClock::default());
    let client = StubClient::serving(&[&signer]);
    let verifier = client.builder().clock(clock.reader()).build().unwrap();
    runtime().block_on(verifier.warm_up()).unwrap();
    clock.step(1200);
    assert_eq!(code(&at_once(&verifier, &signer.valid())), "ok");
    assert_says(last_error(&verifier).unwrap(), "needs a Tokio runtime");
    assert_eq!(
        runtime().block_on(verdict(&verifier, &signer.valid())),
        "ok"
    );
    assert_eq!(last_error(&verifier), None);
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_process_that_is_stopped_in_a_fetch_drops_a_withdrawn_key_and_finds_the_new_one() {
    const PERIOD: Duration = Duration::from_millis(300);
    const TIMEOUT: Duration = Duration::from_millis(1500);
    if isolation::is_child() {
        let verifier = fetching(&env::var("URL").unwrap())
            .root_certificates(env::var("CA").unwrap())
            .refresh_interval(PERIOD)
            .refetch_cooldown(Duration::from_millis(1))
            .fetch_timeout(TIMEOUT);
        let verifier = verifier.build().unwrap();
        for token in std::io::stdin().lines() {
            eprintln!("{}", verdict(&verifier, &token.unwrap()).await);
        }
        return;
    }
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let (server, ca) = KeyServer::serving_tls(&[&old], "127.0.0.1");
    let mut child = isolation::child(test_name!());
    let child = child
        .arg("--nocapture")
        .env("URL", server.url())
        .env("CA", ca);
    let child = child
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = child.spawn().unwrap();
    let (mut tokens, answers) = (child.stdin.take().unwrap(), child.stderr.take().unwrap());
    let mut answers = BufReader::new(answers).lines().map(Result::unwrap);
    let signal = |name: &str| {
        let kill = format!("kill -{name} {}", child.id());
        let status = std::process::Command::new("sh")
            .args(["-c", &kill])
            .status();
        assert!(status.unwrap().success());
    };
    writeln!(tokens, "{}", old.valid()).unwrap();
    assert_eq!(answers.next().unwrap(), "ok");

    // The answer that it will find on waking still has the old key.
    let held = server.hold().await;
    let asked = server.answers_read();
    until("a refresh is under way", || server.answers_read() > asked).await;
    signal("STOP");
    server.serve(&[&new]);
    drop(held);
    sleep(2 * PERIOD + TIMEOUT).await;
    // No sooner: threads may run on for a moment after the signal, while the old key is still good.
    writeln!(tokens, "{}\n{}", old.valid(), new.valid()).unwrap();
    signal("CONT");
    drop(tokens);
    assert_eq!(answers.collect::<Vec<_>>(), ["unknown_key", "ok"]);
    assert!(child.wait().unwrap().success());
}

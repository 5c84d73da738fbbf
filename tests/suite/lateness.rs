//! Overloaded runtimes and coarse clocks, on which an outage is still an outage.

use std::{convert::Infallible, future::pending, time::Duration};

use futures_util::future::join_all;
use http::{Request, Response};
use tokio::time::{Instant, advance, sleep};
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{Issuer, Verifier, VerifierBuilder, Web3AuthLayer};

use crate::support::{web::bearer, *};

const LATE: Duration = Duration::from_millis(600);
/// Longer than `fetch_timeout`, so that every fetch looks paused.
const VERY_LATE: Duration = Duration::from_secs(6);

/// The statuses that stand for each kind of outage, and what is reported for it.
const OUTAGES: [(u16, &str); 3] = [(503, "503"), (REFUSED, "refused"), (HUNG, "timed out")];
const REFUSED: u16 = 598;
const HUNG: u16 = 599;

fn over_a_network(client: &StubClient) -> VerifierBuilder {
    let network = client.clone().map_future(|answer| async {
        sleep(SECOND / 20).await;
        let Ok::<Response<String>, Infallible>(response) = answer.await;
        match response.status().as_u16() {
            REFUSED => Err(tower::BoxError::from("connection refused")),
            HUNG => pending().await,
            _ => Ok(response),
        }
    });
    let one_issuer = builder()
        .without_issuer(Issuer::External)
        .without_issuer(Issuer::Unified);
    one_issuer.http_client(network)
}

/// Runs `work` on a runtime that gets to its tasks only once in every `lateness`.
async fn late<T>(lateness: Duration, work: impl Future<Output = T>) -> T {
    let overload = async {
        for _ in 0..10_000 {
            sleep(SECOND / 1000).await;
            advance(lateness).await;
        }
    };
    tokio::select! { biased; output = work => output, () = overload => panic!("it never ends") }
}

#[track_caller]
fn assert_reports(verifier: &Verifier, cause: &str) {
    assert_says(verifier.status()[0].last_error().expect("no error"), cause);
}

#[tokio::test(start_paused = true)]
async fn an_outage_on_a_late_runtime_is_reported_and_backed_off_and_held_keys_serve_at_once() {
    for lateness in [LATE, VERY_LATE] {
        for (status, cause) in OUTAGES {
            let signer = Signer::new("k");
            let (client, token) = (StubClient::serving(&[&signer]), signer.valid());
            let verifier = over_a_network(&client).build().unwrap();
            assert_eq!(verdict(&verifier, &token).await, "ok");
            client.answer(Response::builder().status(status), "");
            late(lateness, sleep(21 * MINUTE)).await;
            // Without an HTTP answer, only a caller can tell a very late runtime from a frozen one.
            if lateness == VERY_LATE && status != 503 {
                assert_eq!(late(lateness, verdict(&verifier, &token)).await, "ok");
            }
            assert_reports(&verifier, cause);
            let before = client.requests().len();
            for _ in 0..100 {
                assert_eq!(code(&at_once(&verifier, &token)), "ok");
                late(lateness, sleep(lateness)).await;
            }
            let fetches = (client.requests().len() - before) as u32;
            assert!(
                fetches > 0 && 9 * SECOND * (fetches - 1) <= 101 * lateness,
                "{fetches}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn callers_of_every_kind_at_a_cold_start_on_a_late_runtime_share_two_fetches_at_most() {
    for lateness in [LATE, VERY_LATE] {
        for (status, cause) in OUTAGES {
            let (client, token) = (StubClient::default(), Signer::new("k").valid());
            client.answer(Response::builder().status(status), "");
            let verifier = over_a_network(&client).build().unwrap();
            let inner = service_fn(|_: Request<()>| async {
                Ok::<_, Infallible>(Response::new(String::new()))
            });
            let service = Web3AuthLayer::from(verifier.clone()).layer(inner);
            let callers = async {
                let request = service.oneshot(bearer(&token).body(()).unwrap());
                let verdicts = join_all((0..20).map(|_| verdict(&verifier, &token)));
                tokio::join!(verdicts, request, verifier.warm_up())
            };
            let start = Instant::now();
            let (verdicts, response, warmed) = late(lateness, callers).await;
            assert_eq!(verdicts, ["keys_unavailable"; 20]);
            assert_eq!(response.unwrap().status(), 503);
            assert_says(warmed.unwrap_err(), cause);
            assert_reports(&verifier, cause);
            let sent = client.requests().len();
            if lateness == LATE {
                assert_eq!(sent, 1);
            } else {
                // Each fetch takes one tick, and a retry may begin as the second ends.
                assert!(sent <= 3 && start.elapsed() < 3 * lateness, "{sent}");
            }

            assert_says(late(lateness, verifier.refresh()).await.unwrap_err(), cause);
            assert!(client.requests().len() <= sent + 3);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_healthy_server_serves_a_late_runtime_with_one_fetch() {
    for lateness in [LATE, VERY_LATE] {
        let signer = Signer::new("k");
        let client = StubClient::serving(&[&signer]);
        let verifier = over_a_network(&client).build().unwrap();
        assert_eq!(
            late(lateness, verdict(&verifier, &signer.valid())).await,
            "ok"
        );
        assert_eq!(client.requests().len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_moves_in_whole_seconds_hides_no_outage() {
    for (status, cause) in OUTAGES {
        let (client, start) = (StubClient::default(), Instant::now());
        client.answer(Response::builder().status(status), "");
        let coarse = move || unix(NOW + start.elapsed().as_secs());
        let verifier = over_a_network(&client).clock(coarse).build().unwrap();
        // The clock moves during the fetch.
        sleep(SECOND - SECOND / 100).await;
        assert_says(verifier.warm_up().await.unwrap_err(), cause);
        assert_eq!(client.requests().len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn fetches_that_one_freeze_after_another_cuts_off_are_no_outage() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let client = StubClient::serving(&[&old]);
    let verifier = over_a_network(&client).build().unwrap();
    assert_eq!(verdict(&verifier, &old.valid()).await, "ok");
    client.answer(Response::builder().status(HUNG), "");
    for _ in 0..30 {
        advance(MINUTE).await;
        sleep(SECOND / 100).await;
        assert!(verifier.status()[0].last_error().is_none());
    }
    assert!(client.requests().len() > 10);
    client.serve(&[&new]);
    advance(MINUTE).await;
    assert_eq!(verdict(&verifier, &old.valid()).await, "unknown_key");
}

#[tokio::test(start_paused = true)]
async fn a_503_that_is_read_after_a_freeze_keeps_no_withdrawn_key_alive() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let client = StubClient::serving(&[&old]);
    let verifier = over_a_network(&client).build().unwrap();
    assert_eq!(verdict(&verifier, &old.valid()).await, "ok");
    client.answer(Response::builder().status(503), "");
    while client.requests().len() == 1 {
        sleep(SECOND / 50).await;
    }
    client.serve(&[&new]);
    advance(80 * MINUTE).await;
    sleep(SECOND / 1000).await;
    assert_reports(&verifier, "503");
    let tokens = [old.valid(), new.valid()];
    let verdicts = join_all(tokens.iter().map(|token| verdict(&verifier, token)));
    assert_eq!(verdicts.await, ["unknown_key", "ok"]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_waits_through_two_freezes_keeps_no_withdrawn_key_alive() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let client = StubClient::serving(&[&old]);
    let verifier = over_a_network(&client).build().unwrap();
    assert_eq!(verdict(&verifier, &old.valid()).await, "ok");
    client.answer(Response::builder().status(HUNG), "");
    let tokens = [old.valid(), new.valid()];
    let freezes = async {
        sleep(SECOND / 10).await;
        advance(MINUTE).await;
        sleep(SECOND / 10).await;
        client.serve(&[&new]);
        advance(80 * MINUTE).await;
    };
    let (waiter, ()) = tokio::join!(verdict(&verifier, &tokens[1]), freezes);
    assert_eq!(waiter, "keys_unavailable");
    let verdicts = join_all(tokens.iter().map(|token| verdict(&verifier, token)));
    assert_eq!(verdicts.await, ["unknown_key", "ok"]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_that_a_late_runtime_stretches_is_backed_off_from_its_end() {
    let (client, token) = (StubClient::default(), Signer::new("k").valid());
    client.answer(Response::builder().status(HUNG), "");
    let verifier = over_a_network(&client).build().unwrap();
    assert_eq!(
        late(2 * SECOND, verdict(&verifier, &token)).await,
        "keys_unavailable"
    );
    assert_eq!(code(&at_once(&verifier, &token)), "keys_unavailable");
    late(2 * SECOND, sleep(5 * MINUTE)).await;
    assert!(
        client.gaps()[2..].iter().all(|gap| *gap >= 29 * SECOND),
        "{:?}",
        client.gaps()
    );
}

#[tokio::test(start_paused = true)]
async fn a_host_that_thaws_only_for_moments_drops_a_withdrawn_key() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let (client, token) = (StubClient::serving(&[&old]), old.valid());
    let impatient = client.clone().map_future(|answer| async {
        let start = Instant::now();
        for _round_trip in 0..4 {
            sleep(SECOND / 20).await;
        }
        let Ok::<Response<String>, Infallible>(response) = answer.await;
        let is_in_time = start.elapsed() < 10 * SECOND;
        is_in_time
            .then_some(response)
            .ok_or(tower::BoxError::from("connection reset"))
    });
    let verifier = builder().http_client(impatient).build().unwrap();
    assert_eq!(verdict(&verifier, &token).await, "ok");
    client.serve(&[&new]);
    // It runs only while it serves a request.
    let start = Instant::now();
    while verdict(&verifier, &token).await == "ok" {
        assert!(start.elapsed() < 20 * MINUTE + 5 * SECOND);
        sleep(SECOND / 1000).await;
        advance(4 * SECOND).await;
    }
    assert_eq!(verifier.status()[0].key_ids(), ["new"]);
}

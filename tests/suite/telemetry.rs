//! Log events and counters.

use std::collections::BTreeMap;

use http::request::Parts;
use metrics_util::debugging::{DebugValue, DebuggingRecorder, Snapshotter};
use serde_json::json;
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};

use crate::support::log::Log;
use crate::support::{web::*, *};

/// Each counter as `name{label,label}`, with its growth since the last call.
pub fn counters(snapshotter: &Snapshotter) -> BTreeMap<String, u64> {
    let metrics = snapshotter.snapshot().into_vec().into_iter();
    let counters = metrics.map(|(key, _, _, value)| {
        let labels: Vec<&str> = key.key().labels().map(|label| label.value()).collect();
        let DebugValue::Counter(count) = value else {
            panic!("not a counter")
        };
        (
            format!("{}{{{}}}", key.key().name(), labels.join(",")),
            count,
        )
    });
    counters.collect()
}

#[tokio::test(start_paused = true)]
async fn swaps_failures_and_refusals_are_logged_and_a_flood_adds_no_warnings() {
    isolate!();
    let log = Log::install();

    let signer = Signer::new("k");
    let client = StubClient::serving(&[&signer]);
    let verifier = client.builder().build().unwrap();
    let token = signer.token(json!({ "email": "personal@example.com" }));
    assert_eq!(verdict(&verifier, &token).await, "ok");
    client.answer(http::Response::builder().status(500), "");
    let foreign =
        signer.token(json!({ "aud": "a\nERROR forged", "email": "personal@example.com" }));
    for n in 0..500 {
        assert_eq!(
            verdict(&verifier, &signer.naming(Some(&n.to_string()))).await,
            "keys_unavailable"
        );
        assert_eq!(verdict(&verifier, &foreign).await, "wrong_audience");
    }
    client.serve(&[&signer]);
    tokio::time::sleep(HOUR).await;

    let lines = |level, text| log.count(level, text);
    assert_eq!(
        lines(
            " INFO ",
            r#"keys swapped issuer=https://api-auth.web3auth.io key_ids=["k"]"#
        ),
        1
    );
    assert_eq!(lines(" WARN ", "500 Internal Server Error"), 1);
    assert_eq!(lines(" INFO ", "work again"), 1);
    assert_eq!(lines(" DEBUG ", "refused code="), 1000);
    let log = log.text();
    assert_eq!(log.lines().count(), 1003);
    assert!(!log.contains("personal") && !log.contains("eyJ"));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_passed_over_is_warned_of_once() {
    isolate!();
    let (log, signer, client) = (Log::install(), Signer::new("k"), StubClient::default());
    let set = json!({ "keys": [signer.jwk(), { "kid": "odd\n", "kty": "RSA" }] }).to_string();
    client.answer(http::Response::builder(), &set);
    let verifier = client.builder().build().unwrap();
    assert_eq!(verdict(&verifier, &signer.valid()).await, "ok");
    tokio::time::sleep(HOUR).await;
    let warning = r#"kid "odd\n": this is an RSA key"#;
    assert_eq!(
        (log.count(" WARN ", warning), log.count(" WARN ", "")),
        (1, 1)
    );
    builder().verification_key(set).build().unwrap();
    assert_eq!(log.count(" WARN ", warning), 2);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_client_id_or_issuer_is_warned_of_once_a_minute_until_a_token_is_accepted() {
    isolate!();
    let (log, signer) = (Log::install(), Signer::new("k"));
    let verifier = offline(&signer).build().unwrap();
    let for_a_minute = async |token: String| {
        for _ in 0..60 {
            at_once(&verifier, &token).unwrap_err();
            tokio::time::sleep(SECOND).await;
        }
        log.count(" WARN ", "no token has been accepted yet")
    };
    assert_eq!(for_a_minute(signer.token(json!({ "exp": 1 }))).await, 0);
    assert_eq!(for_a_minute(Signer::new("k").valid()).await, 0);
    assert_eq!(
        for_a_minute(signer.token(json!({ "aud": "theirs\n" }))).await,
        1
    );
    assert_eq!(
        log.count(
            " WARN ",
            r#"found audience "theirs\n", expected "this-project""#
        ),
        1
    );
    assert_eq!(
        for_a_minute(signer.token(json!({ "iss": "https://other.test" }))).await,
        2
    );
    at_once(&verifier, &signer.valid()).unwrap();
    assert_eq!(
        for_a_minute(signer.token(json!({ "aud": "theirs" }))).await,
        2
    );
}

#[tokio::test]
async fn counters_have_bounded_labels() {
    isolate!();
    let recorder = DebuggingRecorder::new();
    let snapshotter = recorder.snapshotter();
    recorder.install().unwrap();

    let signer = Signer::new("k");
    let client = StubClient::serving(&[&signer]);
    let verifier = client.builder().build().unwrap();
    let app = serve_mirror(Web3AuthLayer::from(verifier.clone()).optional()).await;
    let token = signer.valid();
    for n in 0..20 {
        app.send(bearer(&token)).await;
        app.send(bearer(&signer.token(json!({ "iss": n.to_string() }))))
            .await;
    }
    app.send(get("/")).await;
    verifier.verify(&token).await.unwrap();
    client.serve(&[]);
    verifier.refresh().await.unwrap_err();

    let expected = json!({
        "web3auth_requests_total{accepted}": 21,
        "web3auth_requests_total{anonymous}": 1,
        "web3auth_requests_total{untrusted_issuer}": 20,
        "web3auth_signature_checks_total{}": 1,
        "web3auth_key_swaps_total{https://api-auth.web3auth.io}": 1,
        "web3auth_key_fetches_total{https://api-auth.web3auth.io,ok}": 1,
        "web3auth_key_fetches_total{https://api-auth.web3auth.io,error}": 1,
    });
    assert_eq!(json!(counters(&snapshotter)), expected);
}

#[tokio::test(start_paused = true)]
async fn a_rules_refusals_are_logged_and_counted_and_server_faults_do_not_flood() {
    isolate!();
    let (log, recorder) = (Log::install(), DebuggingRecorder::new());
    let snapshotter = recorder.snapshotter();
    recorder.install().unwrap();
    let (layer, signer) = offline_layer();
    let rule = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| {
        Err::<(), _>(AuthError::unavailable("no row for personal@example.com"))
    });
    let bare = rule.layer(service_fn(mirror));
    let guarded = layer.bad_token_as_guest().layer(bare.clone());
    let request = |token: &str| bearer(token).body(()).unwrap();
    for _minute in 0..2 {
        for _ in 0..50 {
            bare.clone().oneshot(request("x")).await.unwrap();
            guarded
                .clone()
                .oneshot(request(&signer.valid()))
                .await
                .unwrap();
            tokio::time::sleep(SECOND).await;
        }
        tokio::time::sleep(10 * SECOND).await;
    }
    guarded.clone().oneshot(request("x")).await.unwrap();
    guarded.oneshot(get("/").body(()).unwrap()).await.unwrap();
    assert_eq!(log.count(" ERROR ", "not behind Web3AuthLayer"), 2);
    assert_eq!(log.count(" WARN ", "an access rule is failing"), 2);
    assert_eq!(
        log.count(" DEBUG ", r#"refused code="authorization_unavailable""#),
        100
    );
    assert_eq!(log.count(" DEBUG ", "let through as a guest"), 1);
    assert!(!log.text().contains("personal"));
    let counted = counters(&snapshotter);
    assert_eq!(
        counted["web3auth_requests_total{authorization_unavailable}"],
        100
    );
    assert_eq!(counted["web3auth_requests_total{missing_layer}"], 100);
}

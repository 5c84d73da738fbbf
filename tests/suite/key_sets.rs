//! Key sets as servers and the caches in front of them send them.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use base64::{
    Engine as _,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use http::{Request, Response};
use serde_json::{Value, json};
use tower_web3auth::Verifier;

use crate::support::{
    signer::{b64, jwks},
    *,
};

fn serve(client: &StubClient, keys: Value) {
    client.answer(Response::builder(), &json!({ "keys": keys }).to_string());
}

fn serving(keys: Value) -> (Verifier, StubClient) {
    let client = StubClient::default();
    serve(&client, keys);
    (client.builder().build().unwrap(), client)
}

fn changed(signer: &Signer, changes: Value) -> Value {
    let mut key = signer.jwk();
    let changes = changes.as_object().unwrap().clone();
    key.as_object_mut().unwrap().extend(changes);
    key
}

fn coordinate(signer: &Signer, name: &str) -> Vec<u8> {
    let text = &signer.jwk()[name];
    URL_SAFE_NO_PAD.decode(text.as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn any_unambiguous_spelling_of_a_point_verifies() {
    for name in ["x", "y"] {
        let has_what_it_takes = |signer: &Signer| {
            let bytes = coordinate(signer, name);
            bytes[0] == 0 && b64(bytes).contains(['-', '_'])
        };
        let signer = std::iter::repeat_with(|| Signer::new("k")).find(has_what_it_takes);
        let signer = signer.unwrap();
        let bytes = coordinate(&signer, name);
        for spelling in [
            b64(&bytes[1..]),
            b64([&[0], &bytes[..]].concat()),
            b64(&bytes) + "=",
            b64(&bytes) + "\n",
            STANDARD.encode(&bytes),
        ] {
            let key = changed(&signer, json!({ name: spelling }));
            let (verifier, _) = serving(json!([key]));
            assert_eq!(verdict(&verifier, &signer.valid()).await, "ok", "{key}");
            let pasted = builder().verification_key(key.to_string()).build().unwrap();
            assert_eq!(verdict(&pasted, &signer.valid()).await, "ok", "{key}");
        }
    }
}

#[tokio::test]
async fn members_that_are_null_or_unused_cannot_spoil_a_key() {
    let signer = Signer::new("k");
    for members in [
        json!({ "x5c": "AAAA", "x5t": 7, "x5u": [], "x5t#S256": {}, "ext": "yes", "n": 1, "k": 1 }),
        json!({ "use": null, "alg": null, "key_ops": null, "d": null }),
        json!({ "key_ops": ["verify", "future"], "d": "" }),
    ] {
        let (verifier, _) = serving(json!([changed(&signer, members.clone())]));
        assert_eq!(verdict(&verifier, &signer.valid()).await, "ok", "{members}");
    }
}

#[tokio::test]
async fn a_key_that_is_passed_over_is_named_in_the_status_and_to_its_tokens() {
    let (good, odd) = (Signer::new("good"), Signer::new("odd"));
    let x = coordinate(&odd, "x");
    for (changes, reason) in [
        (json!({ "x": null }), "`x` is missing"),
        (json!({ "y": 7 }), "`y` has the wrong type"),
        (json!({ "y": "not*base64" }), "`y` is not base64"),
        (json!({ "x": b64(&x[..20]) }), "`x` is cut short"),
        (
            json!({ "x": b64([&[1], &x[..]].concat()) }),
            "`x` is longer than 32 bytes",
        ),
        (json!({ "y": b64(&x) }), "`x` and `y` are not a point"),
        (json!({ "use": "enc" }), "`use` is not for ES256"),
        (json!({ "alg": "ES384" }), "`alg` is not for ES256"),
        (json!({ "key_ops": ["sign"] }), "`key_ops` is not for ES256"),
        (
            json!({ "key_ops": "verify" }),
            "`key_ops` has the wrong type",
        ),
        (json!({ "crv": "P-384" }), "a P-384 key"),
        (json!({ "crv": "P-521" }), "a P-521 key"),
        (json!({ "kty": "RSA" }), "an RSA key"),
        (json!({ "kty": "oct" }), "a shared secret"),
        (json!({ "kty": "OKP", "crv": "Ed25519" }), "an Ed25519 key"),
    ] {
        let keys = json!([changed(&odd, changes), good.jwk()]);
        let pasted = builder().verification_key(json!({ "keys": keys }).to_string());
        for (verifier, code) in [
            (serving(keys).0, "unknown_key"),
            (pasted.build().unwrap(), "bad_signature"),
        ] {
            assert_eq!(verdict(&verifier, &good.valid()).await, "ok");
            let error = verifier.verify(&odd.valid()).await.unwrap_err();
            assert_eq!(error.code(), code);
            assert_says(&error, reason);
            assert!(!error.to_string().contains("does not publish"));
            let status = verifier.status().remove(0);
            let [shown] = status.passed_over() else {
                panic!("{status:?}")
            };
            assert_says(shown, r#"kid "odd": "#);
            assert_says(shown, reason);
        }
    }
}

#[tokio::test]
async fn a_set_full_of_flaws_shows_only_some_of_them() {
    let mut keys = vec![json!(7); 1000];
    keys.push(Signer::new("k").jwk());
    let (verifier, _) = serving(keys.into());
    verifier.warm_up().await.unwrap();
    assert_eq!(verifier.status()[0].passed_over().len(), 32);
}

#[tokio::test]
async fn a_published_private_key_ends_the_trust_in_it_for_good() {
    let (leaked, other) = (Signer::new("leaked"), Signer::new("other"));
    let (token, secret) = (leaked.valid(), b64(leaked.secret()));
    let private = changed(&leaked, json!({ "d": secret }));
    let renamed = changed(&leaked, json!({ "d": secret, "kid": "another" }));
    for (published, expected) in [
        (json!([private]), "keys_unavailable"),
        (json!([renamed]), "keys_unavailable"),
        (json!([private, other.jwk()]), "unknown_key"),
        (json!([leaked.jwk(), renamed, other.jwk()]), "unknown_key"),
    ] {
        let (verifier, client) = serving(json!([leaked.jwk()]));
        assert_eq!(verdict(&verifier, &token).await, "ok");
        serve(&client, published.clone());
        assert_eq!(verifier.refresh().await.is_ok(), expected == "unknown_key");
        let error = verifier.verify(&token).await.unwrap_err();
        assert_eq!(error.code(), expected, "{published}");
        assert_says(&error, "private key");
        assert!(!format!("{error} {verifier:?}").contains(&secret));

        serve(&client, json!([leaked.jwk(), other.jwk()]));
        verifier.refresh().await.unwrap();
        assert_eq!(verdict(&verifier, &token).await, "unknown_key");
        assert_eq!(verdict(&verifier, &other.valid()).await, "ok");
    }
}

#[tokio::test]
async fn a_set_with_only_a_private_entry_takes_that_key_alone_while_it_is_published() {
    let (marked, other) = (Signer::new("marked"), Signer::new("other"));
    let client = StubClient::default();
    let tagged = || Response::builder().header("etag", "1");
    client.answer(tagged(), &jwks(&[&marked, &other]));
    let verifier = client.builder().build().unwrap();
    verifier.verify(&marked.valid()).await.unwrap();
    serve(&client, json!([changed(&marked, json!({ "d": "AA" }))]));
    verifier.refresh().await.unwrap_err();
    assert_eq!(verifier.status()[0].key_ids(), ["other"]);

    client.answer(tagged(), &jwks(&[&marked, &other]));
    verifier.refresh().await.unwrap();
    assert!(!client.requests()[2].headers().contains_key("if-none-match"));
    assert_eq!(verdict(&verifier, &marked.valid()).await, "ok");
}

#[tokio::test]
async fn the_identity_coding_is_asked_for_and_another_is_named() {
    let signer = Signer::new("k");
    for (coding, body, expected) in [
        ("br", &b"\x1b\x2f\0"[..], r#"compressed as "br""#),
        ("identity", b"\xff\xfe{\0}\0", "JSON object in UTF-8"),
        ("identity", b"\x1b\x2f", "not a valid JSON object"),
    ] {
        let client = tower::service_fn(move |request: Request<()>| async move {
            assert_eq!(request.headers()["accept-encoding"], "identity");
            let response = Response::builder().header("content-encoding", coding);
            response.body(http_body_util::Full::new(body))
        });
        let verifier = builder().http_client(client).build().unwrap();
        assert_says(verifier.warm_up().await.unwrap_err(), expected);
    }
    let decoding = StubClient::default();
    decoding.answer(
        Response::builder().header("content-encoding", "gzip"),
        &jwks(&[&signer]),
    );
    decoding.builder().build().unwrap().warm_up().await.unwrap();
}

/// A mirror that keeps `stale` until a request asks it to revalidate.
fn behind_a_cache(stale: &Signer, origin: &Signer, age: Option<u32>) -> Verifier {
    let (kept, current) = (Arc::new(Mutex::new(jwks(&[stale]))), jwks(&[origin]));
    let mirror = tower::service_fn(move |request: Request<()>| {
        let mut kept = kept.lock().unwrap();
        let directives = request.headers().get("cache-control");
        if directives.is_some_and(|d| d.to_str().unwrap().contains("no-cache")) {
            kept.clone_from(&current);
        }
        let mut response = Response::new(kept.clone());
        response
            .headers_mut()
            .extend(age.map(|age| (http::header::AGE, age.into())));
        std::future::ready(Ok::<_, Infallible>(response))
    });
    builder().http_client(mirror).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_manual_refresh_and_an_unknown_kid_reach_past_a_caching_mirror() {
    let (leaked, new) = (Signer::new("leaked"), Signer::new("new"));
    let verifier = behind_a_cache(&leaked, &new, Some(30));
    assert_eq!(verdict(&verifier, &leaked.valid()).await, "ok");
    tokio::time::sleep(HOUR / 2).await;
    assert_eq!(
        verifier.status()[0].key_ids(),
        ["leaked"],
        "routine fetches spare the origin"
    );
    verifier.refresh().await.unwrap();
    assert_eq!(verdict(&verifier, &leaked.valid()).await, "unknown_key");

    for age in [Some(30), Some(0), None] {
        let [cold, warm] = [age; 2].map(|age| behind_a_cache(&leaked, &new, age));
        warm.warm_up().await.unwrap();
        for verifier in [cold, warm] {
            assert_eq!(verdict(&verifier, &new.valid()).await, "ok", "{age:?}");
        }
    }
}

#[test]
fn the_status_shows_the_key_url_without_its_query() {
    let mirrored = fetching("https://localhost:8443/keys/jwks?secret=hunter2#hunter3");
    let status = mirrored.build().unwrap().status().remove(0);
    assert_eq!(status.url(), Some("https://localhost:8443/keys/jwks"));
    assert!(!format!("{status:?}").contains("hunter"));
    let pasted = offline(&Signer::new("k")).build().unwrap();
    assert_eq!(pasted.status()[0].url(), None);
}

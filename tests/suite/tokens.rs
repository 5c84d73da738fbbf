//! The rules that a token must meet.

use std::time::{Duration, SystemTime};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::json;
use tower_web3auth::{Issuer, Verifier};

use crate::support::{signer::b64, *};

fn setup() -> (Verifier, Signer) {
    let signer = Signer::new("k");
    (offline(&signer).build().unwrap(), signer)
}

/// A valid payload with `members`, which is raw JSON, added at its end.
fn with_raw(members: &str) -> String {
    format!(
        "{},{members}}}",
        payload(json!({})).to_string().trim_end_matches('}')
    )
}

#[test]
fn the_header_is_read_strictly() {
    let (verifier, signer) = setup();
    for (header, expected) in [
        (r#"{"alg":"ES256"}"#, "ok"),
        (
            r#" {"\u0061lg":"ES\u0032\u00356", "typ":7, "x":[{}]} "#,
            "ok",
        ),
        (r#"{"alg":"es256"}"#, "unsupported_algorithm"),
        (r#"{"alg":"ES256K"}"#, "unsupported_algorithm"),
        (r#"{"alg":"RS256"}"#, "unsupported_algorithm"),
        (r#"{}"#, "malformed_token"),
        (r#"{"alg":null}"#, "malformed_token"),
        (r#"{"alg":"none","alg":"ES256"}"#, "malformed_token"),
        (r#"{"alg":"ES256","kid":"k","kid":"k"}"#, "malformed_token"),
        (r#"{"alg":"ES256","kid":7}"#, "malformed_token"),
        (r#"{"alg":"ES256","crit":[]}"#, "malformed_token"),
        (r#"{"alg":"ES256","crit":null}"#, "malformed_token"),
        (
            r#"{"alg":"ES256","crit":["b64"],"b64":true}"#,
            "malformed_token",
        ),
        (r#"{"alg":"ES256","b64":false}"#, "ok"),
        (r#"{"alg":"ES256","cty":"JWT"}"#, "ok"),
        (r#"{"alg":"ES256"}{}"#, "malformed_token"),
        (r#"["ES256"]"#, "malformed_token"),
    ] {
        let token = signer.sign(header, payload(json!({})).to_string());
        assert_eq!(code(&at_once(&verifier, &token)), expected, "{header}");
    }
}

#[tokio::test]
async fn keys_that_a_header_carries_or_points_to_are_never_used() {
    let (trusted, forger) = (Signer::new("k"), Signer::new("k"));
    let (server, forgers) = (
        KeyServer::serving(&[&trusted]),
        KeyServer::serving(&[&forger]),
    );
    let header =
        json!({ "alg": "ES256", "jwk": forger.jwk(), "jku": forgers.url(), "x5u": forgers.url() });
    let token = forger.sign(header.to_string(), payload(json!({})).to_string());
    let verifier = fetching(&server.url()).build().unwrap();
    assert_eq!(verdict(&verifier, &token).await, "bad_signature");
    assert_eq!(forgers.fetches(), 0);
}

#[test]
fn required_claims_may_not_be_missing_mistyped_or_repeated() {
    let (verifier, signer) = setup();
    let refuses = |payload: String| {
        let verdict = at_once(&verifier, &signer.sign_payload(&payload));
        assert_eq!(code(&verdict), "malformed_token", "{payload}");
    };
    let valid = payload(json!({ "nbf": NOW }));
    for name in ["iss", "aud", "exp", "iat", "nbf"] {
        for wrong in [json!(null), json!(true), json!({}), json!([CLIENT_ID, 1])] {
            refuses(payload(json!({ name: wrong })).to_string());
        }
        let escaped = format!("\\u{:04x}{}", name.as_bytes()[0], &name[1..]);
        for spelling in [name, &escaped] {
            let twice = format!(
                r#"{{"{spelling}":{},{}"#,
                valid[name],
                &valid.to_string()[1..]
            );
            refuses(twice);
        }
    }
    for name in ["iss", "aud", "exp", "iat"] {
        let mut without = valid.clone();
        without.as_object_mut().unwrap().remove(name);
        refuses(without.to_string());
    }
    refuses(with_raw(r#""nbf":"0""#));
    refuses(with_raw(r#""nbf":-1e999"#));
    refuses(json!([SOCIAL, CLIENT_ID, NOW + 1, NOW]).to_string());
}

#[test]
fn an_unreadable_optional_claim_refuses_nothing() {
    let (verifier, signer) = setup();
    let deep = format!(r#""email":{}{}"#, "[".repeat(4000), "]".repeat(4000));
    for members in [
        r#""email":"\ud800""#,
        r#""\ud800":1"#,
        r#""email":1e999"#,
        r#""wallets":7"#,
        &deep,
    ] {
        let token = signer.sign_payload(with_raw(&format!(r#"{members},"name":"N""#)));
        let claims = at_once(&verifier, &token).unwrap();
        assert_eq!((claims.email(), claims.name()), (None, Some("N")));
        assert_eq!(claims.claim::<serde_json::Value>("email"), None);
        assert!(claims.wallets().is_empty());
    }
}

#[test]
fn issuer_and_audience_are_compared_exactly() {
    let (verifier, signer) = setup();
    for (change, expected) in [
        (json!({ "iss": UNIFIED }), "ok"),
        (json!({ "iss": SOCIAL.to_uppercase() }), "untrusted_issuer"),
        (json!({ "iss": "https://web3auth.io" }), "untrusted_issuer"),
        (json!({ "iss": "" }), "untrusted_issuer"),
        (json!({ "aud": ["other", CLIENT_ID] }), "ok"),
        (json!({ "aud": [] }), "wrong_audience"),
        (json!({ "aud": "" }), "wrong_audience"),
        (json!({ "aud": format!("{CLIENT_ID} ") }), "wrong_audience"),
        (json!({ "aud": &CLIENT_ID[1..] }), "wrong_audience"),
        (json!({ "aud": CLIENT_ID.to_uppercase() }), "wrong_audience"),
    ] {
        let verdict = at_once(&verifier, &signer.token(change.clone()));
        assert_eq!(code(&verdict), expected, "{change}");
    }
}

#[test]
fn exp_is_strict_and_only_start_times_get_the_skew() {
    let (verifier, signer) = setup();
    let now = NOW as f64;
    for (change, expected) in [
        (json!({ "exp": now + 0.001 }), "ok"),
        (json!({ "exp": NOW }), "expired_token"),
        (json!({ "exp": -1 }), "expired_token"),
        (json!({ "exp": 1e300, "iat": -1e300 }), "ok"),
        (json!({ "iat": NOW + 30, "nbf": NOW + 30 }), "ok"),
        (json!({ "iat": now + 30.001 }), "token_not_yet_valid"),
        (json!({ "iat": NOW + 31, "nbf": 0 }), "token_not_yet_valid"),
        (json!({ "nbf": now + 30.001 }), "token_not_yet_valid"),
        (json!({ "nbf": 1e300 }), "token_not_yet_valid"),
    ] {
        let verdict = at_once(&verifier, &signer.token(change.clone()));
        assert_eq!(code(&verdict), expected, "{change}");
    }
    let exact = offline(&signer).clock_skew(Duration::ZERO).build().unwrap();
    let early = signer.token(json!({ "iat": NOW + 1 }));
    assert_eq!(code(&at_once(&exact, &early)), "token_not_yet_valid");
}

#[test]
fn a_clock_before_1970_accepts_nothing() {
    let signer = Signer::new("k");
    let verifier = offline(&signer)
        .clock(|| SystemTime::UNIX_EPOCH - HOUR)
        .build();
    assert_eq!(
        code(&at_once(&verifier.unwrap(), &signer.valid())),
        "token_not_yet_valid"
    );
}

#[test]
fn a_token_older_than_the_maximum_age_has_expired() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).max_token_age(HOUR).build().unwrap();
    assert!(at_once(&verifier, &signer.token(json!({ "iat": NOW - 3600 }))).is_ok());
    let error = at_once(&verifier, &signer.token(json!({ "iat": NOW - 3601 }))).unwrap_err();
    assert_eq!(error.code(), "expired_token");
    assert_says(error, "issued 3601 s ago, and max_token_age is 3600 s");
}

#[test]
fn only_the_compact_form_is_read() {
    let (verifier, signer) = setup();
    let token = signer.valid();
    let (signed, signature) = token.rsplit_once('.').unwrap();
    // The last digit has four spare bits, which must be zero.
    let (kept, last) = token.split_at(token.len() - 1);
    let spare_bit_set = format!("{kept}{}", char::from(last.as_bytes()[0] + 1));
    for (text, expected) in [
        (String::new(), "missing_token"),
        (format!("{token}=="), "malformed_token"),
        (format!("{token}.{signature}"), "malformed_token"),
        (format!("{token}\n"), "malformed_token"),
        (format!("Bearer {token}"), "malformed_token"),
        (spare_bit_set, "malformed_token"),
        (
            signer.sign_payload(b"{\"name\":\"\xff\"}"),
            "malformed_token",
        ),
        (format!("{signed}."), "bad_signature"),
        (format!("{signed}.{}", b64([0; 64])), "bad_signature"),
        (format!("{signed}.{}", b64([0xff; 64])), "bad_signature"),
        (format!("{token}AA"), "bad_signature"),
    ] {
        assert_eq!(code(&at_once(&verifier, &text)), expected, "{text}");
    }
}

#[test]
fn r_and_s_verify_with_a_leading_zero_byte_and_with_the_top_bit_set() {
    let (verifier, signer) = setup();
    for (index, leading) in [(0, 0x00), (32, 0x00), (0, 0x80), (32, 0x80)] {
        let has_the_byte = |token: &String| {
            let signature = URL_SAFE_NO_PAD.decode(token.rsplit('.').next().unwrap());
            signature.unwrap()[index] == leading
        };
        let token = std::iter::repeat_with(|| signer.valid()).find(has_the_byte);
        assert_eq!(code(&at_once(&verifier, &token.unwrap())), "ok");
    }
}

#[test]
fn the_size_limit_is_16_kib_exactly() {
    let (verifier, signer) = setup();
    let padded = (12_000..12_200).map(|n| signer.token(json!({ "pad": "x".repeat(n) })));
    let largest = padded
        .take_while(|token| token.len() <= 16_384)
        .last()
        .unwrap();
    assert_eq!(largest.len(), 16_384);
    assert_eq!(code(&at_once(&verifier, &largest)), "ok");
    assert_eq!(
        code(&at_once(&verifier, &format!("{largest}A"))),
        "token_too_large"
    );
}

#[test]
fn oversized_and_deeply_nested_input_is_refused_in_bounded_memory() {
    let (verifier, signer) = setup();
    let claims = at_once(&verifier, &signer.valid()).unwrap();
    let (huge, nested) = ("1".repeat(8 << 20), "[".repeat(12_000));
    let deep_header = signer.sign(format!(r#"{{"x":{nested}"#), "{}");
    let deep_payload = signer.sign_payload(format!(r#"{{"aud":{nested}"#));
    let peak = memory::peak_of(|| {
        assert_eq!(code(&at_once(&verifier, &huge)), "token_too_large");
        assert_eq!(code(&at_once(&verifier, &deep_header)), "malformed_token");
        assert_eq!(code(&at_once(&verifier, &deep_payload)), "malformed_token");
        assert_eq!(
            claims.require_address(&huge).unwrap_err().code(),
            "malformed_wallet"
        );
        assert_eq!(
            claims.require_public_key(&huge).unwrap_err().code(),
            "malformed_wallet"
        );
    });
    assert!(peak < 64 * 1024, "{peak} bytes");
}

#[tokio::test]
async fn a_token_that_fails_a_cheap_check_causes_no_fetch() {
    let signer = Signer::new("k");
    let client = StubClient::serving(&[&signer]);
    let verifier = client.builder().build().unwrap();
    let changes = [
        json!({ "exp": 1 }),
        json!({ "aud": "x" }),
        json!({ "iss": "x" }),
        json!({ "iat": NOW * 2 }),
    ];
    for token in changes
        .map(|c| signer.token(c))
        .into_iter()
        .chain([signer.valid() + "AA"])
    {
        assert!(at_once(&verifier, &token).is_err());
    }
    tokio::task::yield_now().await;
    assert!(client.requests().is_empty());
}

#[tokio::test]
async fn an_added_issuer_has_its_own_keys_and_the_same_audience_rule() {
    const OLD: &str = "https://api.openlogin.com";
    let (vendor, old) = (Signer::new("k"), Signer::new("k"));
    let (vendors, olds) = (KeyServer::serving(&[&vendor]), KeyServer::serving(&[&old]));
    let verifier = fetching(&vendors.url())
        .trust_issuer(OLD, olds.url())
        .build()
        .unwrap();

    let claims = verifier
        .verify(&old.token(json!({ "iss": OLD, "email": "e" })))
        .await
        .unwrap();
    assert_eq!(
        (claims.issuer(), claims.issuer_name()),
        (Issuer::Custom, OLD)
    );
    assert_eq!(claims.email(), Some("e"));
    let foreign = old.token(json!({ "iss": OLD, "aud": "x" }));
    assert_eq!(verdict(&verifier, &foreign).await, "wrong_audience");
    assert_eq!(verdict(&verifier, &old.valid()).await, "bad_signature");
    assert_eq!(
        verdict(&verifier, &vendor.token(json!({ "iss": OLD }))).await,
        "bad_signature"
    );
}

#[tokio::test]
async fn a_verification_key_covers_social_and_v11_under_any_kid_and_fetches_nothing() {
    let (first, second) = (Signer::new("a"), Signer::new("b"));
    let server = KeyServer::serving(&[&first]);
    let verifier = fetching(&server.url())
        .verification_key(first.jwk().to_string())
        .verification_key(second.jwk().to_string())
        .build()
        .unwrap();
    assert_eq!(verdict(&verifier, &first.naming(Some("other"))).await, "ok");
    assert_eq!(
        verdict(&verifier, &second.token(json!({ "iss": UNIFIED }))).await,
        "ok"
    );
    assert_eq!(
        verdict(&verifier, &Signer::new("c").valid()).await,
        "bad_signature"
    );
    let error = verifier
        .verify(&first.token(json!({ "iss": EXTERNAL })))
        .await
        .unwrap_err();
    assert_eq!(error.code(), "untrusted_issuer");
    assert_says(error, "verification key");
    verifier.warm_up().await.unwrap();
    verifier.refresh().await.unwrap();
    assert_eq!(server.fetches(), 0);
}

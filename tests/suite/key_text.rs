//! The verification key as people paste it, and key sets as servers send them.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use http::Response;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rcgen::KeyPair;
use serde_json::{Value, json};

use crate::{
    cases::{self, CASES},
    support::{
        signer::{b64, jwks},
        *,
    },
};

fn pem() -> &'static str {
    CASES["verification_keys"][0]["text"].as_str().unwrap()
}

fn body_of(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with('-')).collect()
}

fn jwk(changes: Value) -> Value {
    let mut key = CASES["jwks"]["social"]["keys"][0].clone();
    key.as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    key
}

#[test]
fn every_way_of_pasting_the_key_verifies() {
    let set = serde_json::to_string_pretty(&CASES["jwks"]["social"]).unwrap();
    let other = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
        .unwrap()
        .public_key_pem();
    let forms = [
        pem().to_owned(),
        body_of(pem()),
        jwk(json!({})).to_string(),
        set,
    ];
    let pastings = forms.iter().flat_map(|text| {
        [
            text.replace('\n', "\r"),
            text.replace('\n', "\\r\\n"),
            text.replace('\n', "\\\\n"),
            text.replace('\n', ""),
            text.replace('\n', "\n    "),
            text.replace('\n', "\u{a0}"),
            format!("\u{feff}{text}"),
            format!("\u{feff}'{text}'\r\n"),
            format!("`{text}`"),
            format!("```\n{text}\n```\n"),
            format!("“{text}”"),
            json!(text).to_string(),
        ]
    });
    let der = STANDARD.decode(body_of(pem())).unwrap();
    let in_a_url = utf8_percent_encode(pem(), NON_ALPHANUMERIC).to_string();
    let others = [
        format!("WEB3AUTH_VERIFICATION_KEY={}", pem()),
        format!("{other}\n{}", pem()),
        body_of(pem()).replace('=', ""),
        STANDARD.encode(pem()),
        STANDARD.encode(format!("\u{feff}{}\r\n", jwk(json!({})))),
        utf8_percent_encode(&jwk(json!({})).to_string(), NON_ALPHANUMERIC).to_string(),
        utf8_percent_encode(&body_of(pem()), NON_ALPHANUMERIC).to_string(),
        STANDARD.encode(STANDARD.encode(json!(pem()).to_string())),
        STANDARD.encode(jwk(json!({})).to_string()),
        b64(&der),
        hex::encode(&der),
        format!("0x{}", hex::encode(&der[26..])),
        in_a_url.clone(),
        in_a_url.replace("%20", "+"),
        pem().replace('\n', "%0A"),
        pem().replace('=', "\\u003d").replace('\n', "\\u000a"),
        jwk(json!({ "kid": "a \"quoted\" \\n id" })).to_string(),
    ];
    for text in pastings.chain(others) {
        let verifier = cases::builder().verification_key(&text).build();
        let verifier = verifier.unwrap_or_else(|error| panic!("{error}: {text:?}"));
        assert_eq!(
            code(&at_once(&verifier, cases::first_token())),
            "ok",
            "{text:?}"
        );
    }
}

#[test]
fn a_wrong_key_gets_an_error_that_says_what_it_is_and_does_not_repeat_it() {
    let private = KeyPair::generate().unwrap().serialize_pem();
    let public = |kind| KeyPair::generate_for(kind).unwrap().public_key_pem();
    let certificate = rcgen::generate_simple_self_signed(["a".to_owned()])
        .unwrap()
        .cert
        .pem();
    let mut damaged = STANDARD.decode(body_of(pem())).unwrap();
    damaged[40] ^= 1;
    let utf16: String = pem().chars().flat_map(|c| [c, '\0']).collect();
    for (text, expected) in [
        (" \n".to_owned(), "empty"),
        (private.clone(), "private key"),
        (body_of(&private), "private key"),
        (format!("{}{private}", pem()), "private key"),
        (jwk(json!({ "d": "c2VjcmV0" })).to_string(), "private key"),
        (
            json!({ "keys": [jwk(json!({})), jwk(json!({ "d": "AA" }))] }).to_string(),
            "private key",
        ),
        (public(&rcgen::PKCS_ECDSA_P384_SHA384), "a P-384 key"),
        (public(&rcgen::PKCS_ED25519), "an Ed25519 key"),
        (
            CASES["verification_keys"][8]["text"]
                .as_str()
                .unwrap()
                .to_owned(),
            "an RSA key",
        ),
        (
            jwk(json!({ "crv": "secp256k1" })).to_string(),
            "a secp256k1 key",
        ),
        (jwk(json!({ "use": "enc" })).to_string(), "not for ES256"),
        (jwk(json!({ "kty": "ec" })).to_string(), "`kty` and `crv`"),
        (certificate, "certificate"),
        (pem().replace("aOwYfg==", ""), "cut short"),
        (pem()[40..].to_owned(), "cut short"),
        (jwk(json!({})).to_string()[..50].to_owned(), "cut short"),
        (jwk(json!({ "y": "Ch_eJreAIe0W" })).to_string(), "cut short"),
        (STANDARD.encode(damaged), "not a point on curve P-256"),
        (utf16, "in UTF-8"),
        (pem().replace('\n', "&#10;"), "no name or markup"),
        (pem().replace('\n', "<br>"), "no name or markup"),
        (format!("KEY={}", body_of(pem())), "no name or markup"),
        (
            format!("```json\n{}\n```", jwk(json!({}))),
            "no name or markup",
        ),
        (json!([jwk(json!({}))]).to_string(), "give the key alone"),
        (json!({ "key": pem() }).to_string(), "`kty` and `crv`"),
        (STANDARD.encode(&private), "private key"),
        (
            "https://example.com/jwks".to_owned(),
            "a URL, not a public key",
        ),
        ("/run/secrets/key".to_owned(), "a file's path"),
        ("C:\\keys\\web3auth.pem".to_owned(), "a file's path"),
        ("${VERIFICATION_KEY}".to_owned(), "not expanded"),
        ("ecdsa-sha2-nistp256 AAAAE2Vj".to_owned(), "OpenSSH"),
        ("no key at all!".to_owned(), "not a public key in PEM"),
        (format!("{{\"keys\":{}", "[".repeat(100_000)), "cut short"),
    ] {
        let builder = builder().verification_key(&text);
        let error = builder.clone().build().unwrap_err();
        assert_says(&error, "verification_key: ");
        assert_says(&error, expected);
        assert!(!format!("{error} {error:?} {builder:?}").contains(&body_of(&private)[..40]));
    }
}

#[test]
fn a_key_cut_anywhere_says_so() {
    let body = body_of(pem());
    let cut_bodies = (1..body.trim_end_matches('=').len()).map(|end| &body[..end]);
    for text in cut_bodies.chain((12..pem().find("END").unwrap()).map(|end| &pem()[..end])) {
        assert_says(
            builder().verification_key(text).build().unwrap_err(),
            "cut short",
        );
    }
}

#[tokio::test]
async fn a_fetched_set_is_read_key_by_key() {
    let key = |kid: &str, mut changes: Value| {
        changes["kid"] = kid.into();
        jwk(changes)
    };
    let keys = json!([
        7, null, { "kty": "RSA", "kid": "rsa", "n": "AQAB", "e": "AQAB" },
        key("encryption", json!({ "use": "enc" })),
        key("signing only", json!({ "key_ops": ["sign"] })),
        key("other algorithm", json!({ "alg": "ES384" })),
        key("other curve", json!({ "crv": "secp256k1" })),
        key("off the curve", json!({ "x": jwk(json!({}))["y"] })),
        key("leaked", json!({ "d": "AA" })),
        key("good", json!({ "key_ops": ["verify"], "extra": {} })),
        Signer::new("bare").jwk(),
    ]);
    let client = StubClient::default();
    client.answer(
        Response::builder(),
        &format!("\u{feff}{}", json!({ "keys": keys })),
    );
    let verifier = client.builder().build().unwrap();
    verifier.warm_up().await.unwrap();
    assert_eq!(verifier.status()[0].key_ids(), ["good", "bare"]);
}

#[tokio::test]
async fn a_fetched_set_may_be_256_kib_and_no_more() {
    let set = jwks(&[&Signer::new("k")]);
    let client = StubClient::default();
    let padded = |size: usize| set.clone() + &" ".repeat(size - set.len());
    client.answer(Response::builder(), &padded(256 * 1024));
    let verifier = client.builder().build().unwrap();
    verifier.warm_up().await.unwrap();
    client.answer(Response::builder(), &padded(256 * 1024 + 1));
    assert_says(verifier.refresh().await.unwrap_err(), "larger than 256 KiB");
    client.answer(
        Response::builder(),
        &format!("{{\"keys\":{}", "[".repeat(200_000)),
    );
    assert_says(verifier.refresh().await.unwrap_err(), "no usable key");
}

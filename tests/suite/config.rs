//! Settings in code.

use std::time::Duration;

use serde_json::json;
use tower_web3auth::{Issuer, Verifier, Web3AuthLayer};

use crate::support::*;

#[test]
fn a_setting_that_makes_no_sense_is_named() {
    let (zero, url) = (Duration::ZERO, "https://keys.test/jwks");
    let key = Signer::new("k");
    let no_issuers = offline(&key)
        .without_issuer(Issuer::Social)
        .without_issuer(Issuer::Unified);
    for (settings, setting) in [
        (Verifier::builder(""), "client_id"),
        (Verifier::builder(" \t\n"), "client_id"),
        (builder().also_client_id(" "), "client_id"),
        (builder().refresh_interval(zero), "refresh_interval"),
        (builder().refetch_cooldown(zero), "refetch_cooldown"),
        (builder().fetch_timeout(zero), "fetch_timeout"),
        (builder().max_stale(zero), "max_stale"),
        (
            builder().max_stale(MINUTE).refresh_interval(HOUR),
            "max_stale",
        ),
        (builder().max_token_age(zero), "max_token_age"),
        (builder().jwks_url(Issuer::Custom, url), "jwks_url"),
        (
            builder().without_issuer(Issuer::WalletLogin),
            "without_issuer",
        ),
        (no_issuers, "without_issuer"),
        (builder().trust_issuer("", url), "trust_issuer"),
        (builder().trust_issuer(EXTERNAL, url), "trust_issuer"),
        (
            builder().trust_issuer("a", url).trust_issuer("a", url),
            "trust_issuer",
        ),
        (
            builder().trust_issuer("a", "http://keys.test"),
            "trust_issuer",
        ),
        (offline(&key).trust_issuer("a", url), "trust_issuer"),
        (
            offline(&key).allow_wallet_logins("a.test"),
            "allow_wallet_logins",
        ),
        (
            builder().allow_wallet_logins("https://a.test"),
            "allow_wallet_logins",
        ),
        (builder().allow_wallet_logins(""), "allow_wallet_logins"),
        (builder().root_certificates("not PEM"), "root_certificates"),
        (
            StubClient::default().builder().root_certificates(""),
            "root_certificates",
        ),
    ] {
        let error = settings.build().unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("{setting}: ")),
            "{setting}: {error}"
        );
    }
    assert_says(Web3AuthLayer::new("").unwrap_err(), "client_id: is empty");
}

#[test]
fn plain_http_is_for_loopback_unless_allowed() {
    for (url, by_default, after_opt_in) in [
        ("https://keys.test/jwks", true, true),
        ("http://localhost:8080/jwks", true, true),
        ("http://127.0.0.2/jwks", true, true),
        ("http://[::1]:8080/jwks", true, true),
        ("http://keys.test/jwks", false, true),
        ("http://localhost.keys.test/jwks", false, true),
        ("http://127.0.0.1.keys.test/jwks", false, true),
        ("http://localhost@keys.test/jwks", false, false),
        ("https://keys.test:99999/jwks", false, false),
        ("ftp://localhost/jwks", false, false),
        ("keys.test/jwks", false, false),
        ("", false, false),
    ] {
        let settings = builder().jwks_url(Issuer::Social, url);
        assert_eq!(settings.clone().build().is_ok(), by_default, "{url}");
        assert_eq!(
            settings.allow_insecure_http().build().is_ok(),
            after_opt_in,
            "{url}"
        );
    }
}

#[tokio::test]
async fn huge_and_tiny_settings_do_not_panic() {
    let signer = Signer::new("k");
    let mut server = KeyServer::serving(&[&signer]);
    let verifier = fetching(&server.url())
        .clock_skew(Duration::MAX)
        .max_token_age(Duration::MAX)
        .refresh_interval(Duration::MAX)
        .refetch_cooldown(Duration::MAX)
        .fetch_timeout(Duration::MAX)
        .max_stale(Duration::MAX)
        .cache_bytes(usize::MAX)
        .build()
        .unwrap();
    assert_eq!(
        verdict(&verifier, &signer.token(json!({ "iat": 1e300 }))).await,
        "ok"
    );
    let tiny = fetching(&server.url()).cache_bytes(1).build().unwrap();
    assert_eq!(verdict(&tiny, &signer.valid()).await, "ok");
    let stale = fetching(&server.url())
        .max_stale(Duration::from_nanos(1))
        .build();
    assert_eq!(
        verdict(&stale.unwrap(), &signer.valid()).await,
        "keys_unavailable"
    );
    server.fail(Fault::TooManyRequests).await;
    assert_eq!(
        verdict(&verifier, &signer.naming(Some("new"))).await,
        "keys_unavailable"
    );
    assert_eq!(verdict(&verifier, &signer.valid()).await, "ok");
}

//! Settings from environment variables.

use std::{collections::HashMap, env, ffi::OsStr};

use serde_json::json;
use tower_web3auth::{ConfigError, Issuer, VerifierBuilder, Web3AuthLayer, testing::LocalIssuer};

use crate::{
    cases::{self, CASES},
    support::log::Log,
    support::{isolation::*, *},
    wallets::THRESHOLD_KEY,
};

#[test]
fn the_environment_gives_client_ids_and_a_key() {
    let ids = format!("\"first, {}\"\r", CASES["client_id"].as_str().unwrap());
    let key = CASES["verification_keys"][4]["text"].as_str().unwrap();
    isolate!(
        "WEB3AUTH_CLIENT_ID" = &ids,
        "WEB3AUTH_VERIFICATION_KEY" = key
    );
    let settings = VerifierBuilder::from_env().unwrap();
    let verifier = settings
        .clock(|| unix(CASES["now"].as_u64().unwrap()))
        .build();
    let claims = at_once(&verifier.unwrap(), cases::first_token()).unwrap();
    assert_eq!(claims.audience(), CASES["client_id"]);
}

#[test]
fn a_client_id_alone_trusts_all_three_issuers() {
    isolate!("WEB3AUTH_CLIENT_ID" = "id");
    let status = VerifierBuilder::from_env()
        .unwrap()
        .build()
        .unwrap()
        .status();
    let names: Vec<&str> = status.iter().map(|keys| keys.issuer_name()).collect();
    assert_eq!(names, [SOCIAL, EXTERNAL, UNIFIED]);
}

#[test]
fn issuers_that_are_not_listed_are_not_trusted() {
    isolate!(
        "WEB3AUTH_CLIENT_ID" = CLIENT_ID,
        "WEB3AUTH_ISSUERS" = "'Unified, external,'"
    );
    let verifier = VerifierBuilder::from_env().unwrap().build().unwrap();
    let issuers: Vec<Issuer> = verifier.status().iter().map(|keys| keys.issuer()).collect();
    assert_eq!(issuers, [Issuer::External, Issuer::Unified]);
    let error = at_once(&verifier, &Signer::new("k").valid()).unwrap_err();
    assert_eq!(error.code(), "untrusted_issuer");
    assert_says(error, "WEB3AUTH_ISSUERS");
}

#[test]
fn the_local_issuers_variables_are_warned_of_by_each_from_env() {
    // As every release of the command has printed them.
    isolate!(
        "WEB3AUTH_CLIENT_ID" = "local-test-client-id",
        "WEB3AUTH_SOCIAL_JWKS_URL" = "http://127.0.0.1:7733/social/jwks",
        "WEB3AUTH_EXTERNAL_JWKS_URL" = "http://127.0.0.1:7733/external/jwks",
        "WEB3AUTH_UNIFIED_JWKS_URL" = "http://127.0.0.1:7733/unified/jwks"
    );
    let log = Log::install();
    VerifierBuilder::from_env().unwrap().build().unwrap();
    assert_eq!(log.count(" WARN ", "local issuer"), 1);
    drop(Web3AuthLayer::from_env().unwrap());
    assert_eq!(log.count(" WARN ", "local issuer"), 2);
}

#[test]
fn the_local_issuers_client_id_is_warned_of_beside_a_real_one_and_on_any_port() {
    let issuer = LocalIssuer::start().unwrap();
    let ids = format!("'real, {}'\r", issuer.client_id());
    let url = issuer.jwks_url(Issuer::Unified);
    isolate!(
        "WEB3AUTH_CLIENT_ID" = &ids,
        "WEB3AUTH_UNIFIED_JWKS_URL" = &url
    );
    let log = Log::install();
    drop(Web3AuthLayer::from_env().unwrap());
    assert_eq!(log.count(" WARN ", "local issuer"), 1);
}

#[test]
fn a_real_client_id_with_a_key_mirror_on_loopback_gets_no_warning() {
    isolate!(
        "WEB3AUTH_CLIENT_ID" = CLIENT_ID,
        "WEB3AUTH_SOCIAL_JWKS_URL" = "http://127.0.0.1:8080/social",
        "WEB3AUTH_UNIFIED_JWKS_URL" = "http://127.0.0.1:8080/unified/jwks"
    );
    let log = Log::install();
    drop(Web3AuthLayer::from_env().unwrap());
    assert_eq!(log.text(), "");
}

#[test]
fn an_unset_client_id_is_named() {
    isolate!();
    assert_says(
        Web3AuthLayer::from_env().unwrap_err(),
        "WEB3AUTH_CLIENT_ID: is not set",
    );
}

#[test]
fn a_blank_client_id_is_named() {
    isolate!("WEB3AUTH_CLIENT_ID" = " , ");
    assert_says(
        Web3AuthLayer::from_env().unwrap_err(),
        "WEB3AUTH_CLIENT_ID: is empty",
    );
}

#[test]
fn a_blank_key_is_unset_and_an_empty_client_id_is_passed_over() {
    isolate!(
        "WEB3AUTH_CLIENT_ID" = ",id,, second,",
        "WEB3AUTH_VERIFICATION_KEY" = " \"\" "
    );
    let settings = VerifierBuilder::from_env().unwrap();
    assert_says(format!("{settings:?}"), r#"["id", "second"]"#);
    assert_eq!(settings.build().unwrap().status().len(), 3);
}

#[tokio::test]
async fn a_container_is_set_up_without_code() {
    isolate!(
        "WEB3AUTH_CLIENT_ID" = CLIENT_ID,
        "WEB3AUTH_SOCIAL_JWKS_URL" = "https://mirror.test/social",
        "WEB3AUTH_EXTERNAL_JWKS_URL" = "'https://mirror.test/external'",
        "WEB3AUTH_UNIFIED_JWKS_URL" = " https://mirror.test/unified\r",
        "WEB3AUTH_WALLET_LOGIN_HOSTS" = "a.test, B.test,",
        "WEB3AUTH_ALLOW_THRESHOLD_KEYS" = "True",
        "WEB3AUTH_MAX_TOKEN_AGE" = "2m",
        "WEB3AUTH_CACHE_BYTES" = "0"
    );
    let signer = Signer::new("k");
    let client = StubClient::serving(&[&signer]);
    let settings = VerifierBuilder::from_env().unwrap().clock(|| unix(NOW));
    let verifier = settings.http_client(client.clone()).build().unwrap();
    verifier.warm_up().await.unwrap();
    let urls: Vec<_> = client
        .requests()
        .iter()
        .map(|r| r.uri().to_string())
        .collect();
    assert_eq!(
        urls,
        ["social", "external", "unified"].map(|p| format!("https://mirror.test/{p}"))
    );

    let key = json!({ "public_key": THRESHOLD_KEY, "type": "web3auth_threshold_key", "curve": "secp256k1" });
    let token = signer.token(json!({ "wallets": [key] }));
    let claims = at_once(&verifier, &token).unwrap();
    assert_eq!(
        (claims.wallets().len(), claims.valid_until()),
        (1, unix(NOW + 60))
    );
    assert_eq!(crate::cache::signature_checks(&verifier, [&token]), 1);
    let login = signer.token(json!({ "iss": "metamask", "aud": "b.test" }));
    assert_eq!(
        at_once(&verifier, &login).unwrap().issuer(),
        Issuer::WalletLogin
    );
}

#[test]
fn a_variable_is_read_or_its_error_names_it_and_its_form() {
    if is_child() {
        // As `main` prints it.
        let outcome = Web3AuthLayer::from_env().map_or_else(|e| format!("{e:?}"), |_| "ok".into());
        assert!(
            outcome.starts_with(&env::var("NAMED").unwrap()),
            "{outcome}"
        );
        return assert_says(outcome, &env::var("SAYS").unwrap());
    }
    for (name, good, bad, form) in [
        ("SOCIAL_JWKS_URL", "", "keys.test", "https://"),
        (
            "UNIFIED_JWKS_URL",
            "http://localhost/",
            "http://keys.test",
            "https://",
        ),
        (
            "WALLET_LOGIN_HOSTS",
            ",",
            "https://a.test",
            "such as app.example.com",
        ),
        (
            "ISSUERS",
            " , ",
            "social,v11",
            "social, external and unified",
        ),
        ("ALLOW_THRESHOLD_KEYS", "0", "maybe", "true or false"),
        ("MAX_TOKEN_AGE", "3600", "0", "seconds above zero"),
        ("MAX_TOKEN_AGE", "\"7 d\"", "1.5h", "such as 15m"),
        ("MAX_TOKEN_AGE", "", "99999999999999999d", "such as 15m"),
        ("CACHE_BYTES", "256MiB", "256MB", "such as 512KiB"),
        ("CACHE_BYTES", "1Gi", "-1", "number of bytes"),
        ("VERIFICATION_KEY", "", "/run/secrets/key", "a file's path"),
    ] {
        let name = format!("WEB3AUTH_{name}");
        for (value, named, says) in [(good, "ok", "ok"), (bad, &format!("{name}: "), form)] {
            let variables = [
                ("WEB3AUTH_CLIENT_ID", "id"),
                (&name, value),
                ("NAMED", named),
                ("SAYS", says),
            ];
            run_child(
                test_name!(),
                &variables.map(|(name, value)| (name, OsStr::new(value))),
            );
        }
    }
}

fn from_variables(variables: &[(&str, &str)]) -> Result<VerifierBuilder, ConfigError> {
    let variables: HashMap<_, _> = variables.iter().copied().collect();
    VerifierBuilder::from_variables(|name| Ok(variables.get(name).map(|&text| text.into())))
}

#[test]
fn a_callers_variables_take_the_place_of_the_environments() {
    isolate!(
        "WEB3AUTH_CLIENT_ID" = "from-the-environment",
        "WEB3AUTH_MAX_TOKEN_AGE" = "never read"
    );
    let ids = ("WEB3AUTH_CLIENT_ID", "'one, two'");
    let settings = from_variables(&[ids, ("WEB3AUTH_ISSUERS", "unified")]).unwrap();
    assert_says(format!("{settings:?}"), r#"["one", "two"]"#);
    let status = settings.build().unwrap().status();
    let issuers: Vec<Issuer> = status.iter().map(|keys| keys.issuer()).collect();
    assert_eq!(issuers, [Issuer::Unified]);

    let error = |variables: &[_]| from_variables(variables).unwrap_err();
    assert_says(error(&[]), "WEB3AUTH_CLIENT_ID: is not set");
    assert_says(error(&[(ids.0, " ")]), "WEB3AUTH_CLIENT_ID: is empty");
}

#[test]
fn a_failed_lookup_of_any_variable_is_an_error_that_names_it() {
    let client_id = |name: &str| (name == "WEB3AUTH_CLIENT_ID").then(|| "id".to_owned());
    let mut names = Vec::new();
    let settings = VerifierBuilder::from_variables(|name| {
        names.push(name.to_owned());
        Ok(client_id(name))
    });
    assert_eq!((settings.is_ok(), names.len()), (true, 10));
    for failing in names {
        let settings = VerifierBuilder::from_variables(|name| {
            if name == failing {
                return Err("the vault is sealed".into());
            }
            Ok(client_id(name))
        });
        let error = settings.unwrap_err().to_string();
        assert_eq!(error, format!("{failing}: the vault is sealed"));
    }
}

#[test]
fn the_local_issuers_client_id_is_warned_of_by_from_variables() {
    isolate!();
    let log = Log::install();
    drop(from_variables(&[("WEB3AUTH_CLIENT_ID", "local-test-client-id")]).unwrap());
    assert_eq!(log.count(" WARN ", "local issuer"), 1);
}

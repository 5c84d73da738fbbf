//! Whatever `check` is given, its output is safe to publish.

use serde_json::json;
use tower_web3auth::{
    Issuer,
    testing::{LocalIssuer, TestToken},
};

use crate::support::*;

const EMAIL: &str = "alice@example.com";

fn alice(issuer: &LocalIssuer) -> TestToken {
    let token = issuer.token(Issuer::Unified).user(EMAIL);
    token.claim("name", "Zoë").claim("phone", "555-0100")
}

#[track_caller]
fn assert_is_safe(outcome: &Outcome, token: &str) {
    for part in token.split('.') {
        outcome.never_says(&part[..16]);
        outcome.never_says(&part[part.len() - 16..]);
    }
    for personal in ["alice", "Zo\\u", "Zoë", "555-0100", "avatar.png"] {
        outcome.never_says(personal);
    }
    let is_plain = |c: char| c == '\n' || c == ' ' || c.is_ascii_graphic();
    assert!(outcome.text.chars().all(is_plain), "{:?}", outcome.text);
}

#[test]
fn no_verdict_has_the_token_or_a_personal_claim_and_the_shape_has_no_address() {
    let issuer = LocalIssuer::start().unwrap();
    let user = alice(&issuer);
    for (token, status) in [(user.sign(), 0), (user.clone().expired().sign(), 1)] {
        assert_is_safe(check(&issuer).pipe(&token).exits(status), &token);
        let shape = check(&issuer).arg("--shape").pipe(&token);
        assert_is_safe(shape.exits(status), &token);
        shape.never_says(&user.evm_address().to_string()[2..]);
        shape.never_says(user.solana_address().to_string());
        shape.never_says(&user.public_key()[2..]);
    }
}

#[test]
fn a_token_among_the_arguments_is_not_repeated() {
    let issuer = LocalIssuer::start().unwrap();
    let token = alice(&issuer).sign();
    let (flag, signature) = (format!("--{token}"), token.rsplit('.').next().unwrap());
    for arguments in [
        &[&*token][..],
        &["help", &token],
        &["check", &token],
        &["check", signature],
        &["check", "Bearer", &token],
        &["check", &flag],
        &["issuer", "--port", &token],
        &["issuer", "--bind", &token],
    ] {
        let outcome = arguments.iter().fold(call(&issuer), Call::arg).run();
        assert_is_safe(outcome.exits(2), &token);
    }
    check(&issuer).arg(token).run().says("looks like a token");
}

#[test]
fn a_token_in_a_setting_is_not_repeated() {
    let issuer = LocalIssuer::start().unwrap();
    let token = alice(&issuer).sign();
    let url = format!("{}/{token}", issuer.jwks_url(Issuer::Social));
    for (name, value, status) in [
        ("WEB3AUTH_CLIENT_ID", &token, 1),
        ("WEB3AUTH_ISSUERS", &token, 2),
        ("WEB3AUTH_TOKEN", &token, 0),
        ("WEB3AUTH_SOCIAL_JWKS_URL", &url, 1),
    ] {
        let outcome = check(&issuer).env(name, value).pipe(&token);
        assert_is_safe(&outcome, &token);
        outcome.exits(status);
    }
}

#[test]
fn what_a_token_repeats_in_its_header_iss_aud_or_claim_names_stays_hidden() {
    let issuer = LocalIssuer::start().unwrap();
    let (user, plain) = (alice(&issuer), alice(&issuer).sign());
    let key = &user.public_key()[2..];
    for secret in [EMAIL, "Zoë", key, &plain] {
        let header = |name: &str| with_header(&plain, &json!({ "alg": "ES256", name: secret }));
        for token in [
            header("kid"),
            header("alg"),
            header("email"),
            user.clone().claim("iss", secret).sign(),
            user.clone().claim("aud", secret).sign(),
            user.clone().claim(secret, true).sign(),
            user.clone().claim("friends", json!({ secret: 1 })).sign(),
        ] {
            let outcome = check(&issuer).arg("--shape").pipe(token);
            assert_is_safe(outcome.says("Token: ").never_says(&key[40..]), &plain);
        }
    }
}

#[test]
fn control_characters_cannot_reach_the_terminal_or_forge_a_line() {
    let issuer = LocalIssuer::start().unwrap();
    let hostile = "\u{1b}[2J\u{9b}\u{202e}\r\nToken: accepted";
    let token = alice(&issuer)
        .claim("iss", hostile)
        .claim(hostile, 1)
        .claim("wallets", json!([{ hostile: 1 }]));
    let header = json!({ "alg": "ES256", "kid": hostile, "typ": hostile, hostile: 1 });
    let token = with_header(&token.sign(), &header);
    let call = check(&issuer).env(&format!("WEB3AUTH_{hostile}"), "1");
    let outcome = call.arg("--shape").pipe(&token);
    assert_is_safe(outcome.exits(1).says("\\u{1b}[2J"), &token);
    outcome.never_says("\nToken: accepted");
}

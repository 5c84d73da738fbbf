//! Tokens as people copy and save them.

use axum::{Router, body::Body};
use http::{HeaderName, Request};
use serde_json::json;
use tower::ServiceExt as _;
use tower_web3auth::{Issuer, LoginCookie, TokenSource, Web3AuthLayer, testing::LocalIssuer};

use crate::support::*;

#[test]
fn a_token_is_found_however_it_was_copied() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    let other = issuer.token(Issuer::Unified).foreign().sign();
    let wrapped = |width, joint| {
        let lines = token.as_bytes().chunks(width);
        Vec::from_iter(lines.map(|line| str::from_utf8(line).unwrap())).join(joint)
    };
    for text in [
        format!("'Authorization: Bearer {}'\r\n", wrapped(80, "\r\n")),
        format!("> {}\n\nThanks.", wrapped(72, "\n> ")),
        wrapped(36, "\\\n  "),
        wrapped(3, "\n"),
        format!("Sec-WebSocket-Protocol: bearer.{}", wrapped(60, "\n")),
        format!("\u{feff}“{token}”\u{a0}\u{200b}"),
        format!("My token is {token}. Why is it refused?"),
        format!("curl -H \"authorization: bearer {token}\" http://127.0.0.1/me"),
        format!("export TOKEN={token}"),
        format!("Cookie: login=Bearer%20{token}; theme=dark"),
        format!(r#"{{"accessToken":"{other}","idToken":"{token}"}}"#),
        format!("{{ idToken: '{token}', accessToken: '{other}' }}"),
        format!("{token}\n{token}\n"),
    ] {
        check(&issuer).file(text).exits(0).says("Token: accepted");
    }
}

#[tokio::test]
async fn a_token_is_found_in_every_place_that_the_layer_reads() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    let escaped: String = token.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let session = with_header("x.eyJ1c2VyIjoxfQ.c2ln", &json!({ "alg": "HS256" }));
    let others = format!("a=eyJ1c2VyIjoxfQ; b={session}; c=keyJar");
    let protocol = |prefix: &str| {
        let line = format!("sec-websocket-protocol: chat, {prefix}{token}, v2");
        (TokenSource::websocket_protocol(prefix), "/".into(), line)
    };
    let header = |source, line: String| (source, "/".to_owned(), line);
    let query = |value: &str| {
        let target = format!("/feed?state=eyJhIjoxfQ&token={value}&page=2");
        (TokenSource::query("token"), target, "accept: */*".into())
    };
    let custom = || TokenSource::header(HeaderName::from_static("x-token"));
    #[rustfmt::skip]
    let places = [
        header(TokenSource::authorization(), format!("authorization: Bearer {token}")),
        header(TokenSource::authorization(), format!("authorization: Bearer {token}, Bearer {token}")),
        header(custom(), format!("x-token: {token}")),
        header(custom(), format!("x-token: bearer\t{token}")),
        header(TokenSource::cookie("login"), format!("cookie: {others}; login=\"{token}\"; d=1")),
        header(LoginCookie::new().source(), format!("cookie: __Host-web3auth={token}; {others}")),
        query(&token),
        query(&token.replace('.', "%2e")),
        query(&escaped),
        protocol("bearer."),
        protocol("access_token-"),
        protocol("keyJwt"),
    ];
    for (source, target, line) in places {
        let (name, value) = line.split_once(": ").unwrap();
        let request = Request::get(&target).header(name, value);
        let layer = Web3AuthLayer::from(issuer.verifier()).token_sources([source]);
        let app = Router::new().fallback(async || ()).layer(layer);
        let response = app.oneshot(request.body(Body::empty()).unwrap()).await;
        assert_eq!(response.unwrap().status(), 200, "{target} {line}");

        let text = format!("GET {target} HTTP/1.1\r\n{line}\r\nhost: localhost\r\n\r\n");
        check(&issuer).file(text).exits(0).says("Token: accepted");
    }
}

#[test]
fn a_token_is_read_from_utf_16_by_its_mark_and_the_lack_of_one_is_named() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    for (start, status, says) in [
        ("\u{feff}", 0, "Token: accepted"),
        ("\u{feff}“", 0, "Token: accepted"),
        ("", 2, "UTF-16 with a byte-order mark"),
    ] {
        for bytes_of in [u16::to_le_bytes, u16::to_be_bytes] {
            let text = format!("{start}{token}\r\n");
            let bytes: Vec<u8> = text.encode_utf16().flat_map(bytes_of).collect();
            check(&issuer).file(&bytes).exits(status).says(says);
            check(&issuer).pipe(&bytes).exits(status).says(says);
        }
    }
}

#[test]
fn a_damaged_token_is_not_mended() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    for text in [
        format!("{token}AA"),
        token[1..].to_owned(),
        format!("chat, bearer.{}", &token[..token.len() - 2]),
        json!({ "accessToken": token, "idToken": token[..50] }).to_string(),
        token[..token.len() - 2].to_owned(),
        format!("{}…{}", &token[..50], &token[token.len() - 50..]),
    ] {
        check(&issuer).file(text).exits(1).says("Token: refused");
    }
    let binary: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    check(&issuer).file(binary).exits(2).says("NUL bytes");
}

#[test]
fn two_tokens_are_a_wrong_call() {
    let issuer = LocalIssuer::start().unwrap();
    let tokens = [Issuer::Social, Issuer::Unified].map(|kind| issuer.token(kind).sign());
    let outcome = check(&issuer).file(tokens.join("\n"));
    outcome.exits(2).says("more than one token");
}

#[test]
fn a_token_that_is_cut_short_is_said_to_be_whatever_is_around_it() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    let signature_at = token.len() - 86;
    for length in [
        20,
        signature_at / 2,
        signature_at,
        token.len() - 2,
        token.len() - 1,
    ] {
        let cut = &token[..length];
        for text in [
            format!("{cut}\n"),
            format!("{cut}…"),
            format!("{cut}..."),
            format!("curl -H 'authorization: Bearer {cut}' http://127.0.0.1/me"),
            format!(r#"{{"idToken":"{cut}","typeOfLogin":"google"}}"#),
            format!("Cookie: login={cut}; theme=dark"),
        ] {
            let outcome = check(&issuer).pipe(text);
            outcome.exits(1).says("looks cut short").never_says("eyJ");
        }
    }
}

#[test]
fn a_text_that_is_too_long_to_search_whole_is_warned_of() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    let after = |lines| check(&issuer).file("a line\n".repeat(lines) + &token);
    after(30_000).exits(0).never_says("256 KiB");
    after(40_000).exits(1).says("only the first 256 KiB");
}

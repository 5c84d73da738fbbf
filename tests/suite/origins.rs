//! A cookie proves no intent when another origin has sent the request.

use http::request::Builder;
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{AuthError, LoginCookie, TokenSource, Web3AuthLayer};

use crate::support::{web::*, *};

const BLOG: &str = "https://blog.example.test";

async fn refusal(layer: &Web3AuthLayer, request: Builder) -> Option<AuthError> {
    let request = request.header("host", "api.example.test").body(()).unwrap();
    let response = layer.layer(service_fn(mirror)).oneshot(request).await;
    response.unwrap().extensions_mut().remove()
}

#[tokio::test]
async fn no_cookie_is_read_when_an_untrusted_origin_may_change_something_or_opens_a_socket() {
    let (layer, signer) = offline_layer();
    let cookies = format!("__Host-web3auth={0}; own={0}", signer.valid());
    for source in [LoginCookie::new().source(), TokenSource::cookie("own")] {
        let layer = layer.clone().trust_origin("https://app.example.test");
        let layer = layer.unwrap().token_sources([source]);
        for (site, origin, is_foreign) in [
            (Some("same-site"), Some(BLOG), true),
            (Some("cross-site"), Some("null"), true),
            (Some("cross-site"), None, true),
            (None, Some(BLOG), true),
            (None, Some("null"), true),
            (Some("same-site"), Some("http://app.example.test"), true),
            (
                Some("same-site"),
                Some("https://app.example.test:8443"),
                true,
            ),
            (
                Some("cross-site"),
                Some("https://app.example.test.evil.test"),
                true,
            ),
            (Some("same-site"), Some("https://app.example.test"), false),
            (None, Some("https://app.example.test"), false),
            (Some("same-origin"), Some("null"), false),
            (Some("none"), None, false),
            (None, Some("https://api.example.test"), false),
            (None, None, false),
        ] {
            for method in [
                "GET", "HEAD", "OPTIONS", "socket", "CONNECT", "POST", "PUT", "DELETE", "PURGE",
            ] {
                let mut request = match method {
                    "socket" => get("/").header("upgrade", "websocket"),
                    method => get("/").method(method),
                };
                for (name, value) in [
                    ("sec-fetch-site", site),
                    ("origin", origin),
                    ("cookie", Some(&cookies)),
                ] {
                    request = value
                        .into_iter()
                        .fold(request, |r, value| r.header(name, value));
                }
                let is_refused = is_foreign && !["GET", "HEAD", "OPTIONS"].contains(&method);
                let error = refusal(&layer, request).await;
                assert_eq!(error.is_some(), is_refused, "{method} {site:?} {origin:?}");
                if let Some(error) = error {
                    assert_eq!(error.code(), "missing_token");
                    assert_says(error.client_message(), "trust_origin");
                    assert_says(error, origin.unwrap_or("null"));
                }
            }
        }
    }
}

#[tokio::test]
async fn such_a_request_counts_as_having_no_cookie() {
    let (layer, signer) = offline_layer();
    let layer = layer.token_sources([TokenSource::authorization(), TokenSource::cookie("own")]);
    let post = |request: Builder| {
        let request = request.method("POST").header("origin", BLOG);
        request.header(
            "cookie",
            format!("own={}", signer.token(serde_json::json!({ "name": "b" }))),
        )
    };
    assert!(
        refusal(&layer, post(bearer(&signer.valid())))
            .await
            .is_none()
    );
    let seen = serve_mirror(layer.optional())
        .await
        .send(post(get("/")))
        .await;
    assert!(seen.json()["claims"].is_null());
}

#[tokio::test]
async fn an_origin_as_people_type_it_is_the_one_that_a_browser_sends() {
    let (layer, signer) = offline_layer();
    let layer = layer.token_sources([TokenSource::cookie("own")]);
    for (typed, sent) in [
        ("https://App.Example.test/", "https://app.example.test"),
        (
            "\u{feff} https://app.example.test:443\r\n",
            "https://app.example.test",
        ),
        ("http://localhost:80", "http://localhost"),
        ("http://[::1]:5173", "http://[::1]:5173"),
        ("capacitor://localhost", "capacitor://localhost"),
    ] {
        let request = get("/").method("POST").header("origin", sent);
        let request = request.header("cookie", format!("own={}", signer.valid()));
        let layer = layer.clone().trust_origin(typed).unwrap();
        assert!(refusal(&layer, request).await.is_none(), "{typed}");
    }
    for (typed, cause) in [
        ("*", "any page"),
        ("https://*.example.test", "any page"),
        ("null", "any page"),
        ("", "not an origin"),
        ("app.example.test", "not an origin"),
        ("localhost:5173", "not an origin"),
        ("https://", "not an origin"),
        ("https://a.test,b.test", "not an origin"),
        ("https://a.test https://b.test", "not an origin"),
        ("wss://app.example.test", "socket"),
        ("https://bücher.test", "xn--"),
        ("https://app.example.test/login", "a path"),
        ("https://app.example.test?a", "a query"),
        ("https://app.example.test#a", "a path"),
        ("https://me@app.example.test", "a user"),
        ("https://app.example.test:99999", "a port"),
    ] {
        let error = layer.clone().trust_origin(typed).expect_err(typed);
        assert_says(&error, "trust_origin");
        assert_says(error, cause);
    }
}

#[tokio::test]
async fn no_refusal_is_stored_unless_its_hook_says_how() {
    for (said, expected) in [(None, "no-store"), (Some("max-age=5"), "max-age=5")] {
        let layer = offline_layer().0.on_refusal(move |_, _| {
            let redirect = http::Response::builder()
                .status(302)
                .header("location", "/login");
            let redirect = said
                .into_iter()
                .fold(redirect, |r, said| r.header("cache-control", said));
            redirect.body("").unwrap()
        });
        let reply = serve_mirror(layer).await.send(get("/")).await;
        assert_eq!(reply.header("cache-control"), Some(expected));
    }
}

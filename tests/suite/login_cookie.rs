//! The cookie that the crate sets.

use std::convert::Infallible;

use http::{
    Request, Response,
    request::{Builder, Parts},
};
use serde_json::json;
use tonic::transport::{self, server::TcpIncoming};
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{
    AuthError, AuthorizeLayer, IdentityClaims, LoginCookie, TokenSource, Web3AuthLayer,
};

use crate::{
    grpc::{EMPTY_MESSAGE, assert_trailers_only, raw_grpc, service::wallets_server, start},
    support::{web::*, *},
    wallets::EVM,
};

fn reading_it(layer: Web3AuthLayer) -> Web3AuthLayer {
    layer.token_sources([LoginCookie::new().source(), TokenSource::authorization()])
}

fn with_cookie(request: Builder, token: &str) -> Builder {
    request.header("cookie", format!("a=1; __Host-web3auth={token}"))
}

#[test]
fn it_is_set_until_the_login_ends_and_is_hidden_from_scripts_and_logs() {
    let (signer, cookie) = (Signer::new("k"), LoginCookie::new());
    let attributes = "HttpOnly; Secure; SameSite=Lax; Path=/; Max-Age";
    let token = signer.valid();
    for (settings, seconds) in [
        (offline(&signer), 3600),
        (offline(&signer).max_token_age(10 * MINUTE), 540),
    ] {
        let value = cookie
            .set(&at_once(&settings.build().unwrap(), &token).unwrap())
            .unwrap();
        assert_eq!(
            value,
            format!("__Host-web3auth={token}; {attributes}={seconds}")
        );
        assert!(value.is_sensitive());
    }
    assert_eq!(cookie.clear(), format!("__Host-web3auth=; {attributes}=0"));
}

#[test]
fn a_token_that_a_browser_would_drop_is_refused() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).build().unwrap();
    let mut sizes = Vec::new();
    for padding in 2840..2880 {
        let token = signer.token(json!({ "pad": "p".repeat(padding) }));
        let set = LoginCookie::new().set(&at_once(&verifier, &token).unwrap());
        let size = "__Host-web3auth".len() + token.len();
        assert_eq!(
            code(&set),
            if size > 4096 { "token_too_large" } else { "ok" }
        );
        set.inspect_err(|error| assert_says(error, "too large for a cookie"))
            .ok();
        sizes.push(size);
    }
    assert!(
        sizes.contains(&4096) && sizes.last() > Some(&4097),
        "{sizes:?}"
    );
}

#[tokio::test]
async fn it_is_read_only_when_no_other_source_has_a_token() {
    let (layer, signer) = offline_layer();
    let app = serve_mirror(reading_it(layer.clone())).await;
    let [first, second] = ["first", "second"].map(|name| signer.token(json!({ "name": name })));
    let stale = signer.token(json!({ "exp": 1 }));
    for (request, name) in [
        (with_cookie(get("/"), &first), "first"),
        (with_cookie(bearer(&second), &first), "second"),
        (with_cookie(bearer(&second), &stale), "second"),
        (
            with_cookie(with_cookie(bearer(&second), &stale), &first),
            "second",
        ),
    ] {
        let seen = app.send(request).await.json();
        assert_eq!(seen["claims"]["name"], name);
        assert!(!seen["debug"].as_str().unwrap().contains("eyJ"));
    }
    for (request, code) in [
        (with_cookie(get("/"), &stale), "expired_token"),
        (with_cookie(get("/"), ""), "missing_token"),
        (with_cookie(bearer(&stale), &first), "expired_token"),
        (
            with_cookie(with_cookie(get("/"), &first), &second),
            "ambiguous_token",
        ),
    ] {
        assert_eq!(app.code(request).await, code);
    }
    let unlisted = serve_mirror(layer.clone()).await;
    assert_eq!(
        unlisted.code(with_cookie(get("/"), &first)).await,
        "missing_token"
    );
    let removing = serve_mirror(reading_it(layer).remove_token()).await;
    let seen = removing
        .send(with_cookie(bearer(&second), &first))
        .await
        .json();
    assert_eq!(seen["headers"]["cookie"], json!(["a=1"]));
}

#[tokio::test]
async fn over_grpc_it_meets_the_same_rule_as_a_header() {
    let (layer, signer) = offline_layer();
    let nameless = AuthorizeLayer::new(async |claims: IdentityClaims, _: &Parts| {
        claims.name().map_or(Ok(()), |_| Err(AuthError::revoked()))
    });
    let service = reading_it(layer).layer(nameless.layer(wallets_server()));
    let server = start!(transport::Server::builder().add_service(service));
    let call = async |changes| {
        let request = raw_grpc(with_cookie(get("/"), &signer.token(changes)));
        server.send_body(request, EMPTY_MESSAGE).await
    };
    let reply = call(json!({ "wallets": [{ "address": EVM }] })).await;
    assert_says(&reply.body, EVM);
    assert_eq!(reply.header("cache-control"), Some("private"));
    assert_trailers_only(
        &call(json!({ "name": "n" })).await,
        "application/grpc",
        "16",
        "revoked_token",
    );
}

#[tokio::test]
async fn every_reply_is_private_unless_the_handler_has_spoken_to_shared_caches() {
    let signer = Signer::new("k");
    let token = signer.valid();
    let cache_control = async |request: Builder, said: &'static [&'static str]| {
        // Cold keys, so that the request waits, and then warm ones.
        let layer = reading_it(
            StubClient::serving(&[&signer])
                .builder()
                .build()
                .unwrap()
                .into(),
        );
        let service = layer
            .bad_token_as_guest()
            .layer(service_fn(async |_: Request<()>| {
                let head = said.iter().fold(Response::builder(), |head, line| {
                    head.header("cache-control", *line)
                });
                Ok::<_, Infallible>(head.body(()).unwrap())
            }));
        let (request, mut answers) = (request.body(()).unwrap(), Vec::new());
        for _ in 0..2 {
            let response = service.clone().oneshot(request.clone()).await.unwrap();
            let lines = response.headers().get_all("cache-control").iter();
            answers.push(
                lines
                    .map(|line| line.to_str().unwrap())
                    .collect::<Vec<_>>()
                    .join("|"),
            );
        }
        assert_eq!(answers[0], answers[1]);
        answers.remove(0)
    };
    for (said, expected) in [
        (&[][..], "private"),
        (&["max-age=60", "no-cache"], "private, max-age=60, no-cache"),
        (
            &[r#"private="set-cookie""#],
            r#"private, private="set-cookie""#,
        ),
        (
            &[r#"no-cache="a, public, b""#],
            r#"private, no-cache="a, public, b""#,
        ),
        (&["max-age=60", "PUBLIC"], "max-age=60|PUBLIC"),
        (&["max-age=1, private"], "max-age=1, private"),
        (&["s-maxage=60"], "s-maxage=60"),
        (&["no-store"], "no-store"),
    ] {
        assert_eq!(
            cache_control(with_cookie(get("/"), &token), said).await,
            expected
        );
    }
    for request in [
        with_cookie(bearer(&token), &token),
        with_cookie(get("/"), "stale"),
        get("/"),
    ] {
        assert_eq!(cache_control(request, &[]).await, "private");
    }
}

#[tokio::test]
async fn a_reply_varies_on_each_header_that_could_have_held_the_token() {
    let (layer, signer) = offline_layer();
    let token = signer.valid();
    let vary = async |layer: &Web3AuthLayer, request: Builder, said: &'static [&'static str]| {
        let service = layer.layer(service_fn(async |_: Request<()>| {
            let lines = said.iter();
            let head = lines.fold(Response::builder(), |head, line| head.header("vary", *line));
            Ok::<_, Infallible>(head.body(()).unwrap())
        }));
        let response = service.oneshot(request.body(()).unwrap()).await.unwrap();
        let lines = response.headers().get_all("vary").iter();
        let lines: Vec<_> = lines.map(|line| line.to_str().unwrap()).collect();
        lines.join("|")
    };
    let strict = reading_it(layer.clone());
    let lenient = strict.clone().bad_token_as_guest();
    let sources = [TokenSource::authorization(), TokenSource::cookie("a")];
    let named = layer.clone().token_sources(sources);
    let with = |source| layer.clone().token_sources([source]).optional();
    let header = with(TokenSource::header("x-token".parse().unwrap()));
    let both = "Authorization, Cookie";
    for (layer, request, expected) in [
        (&strict, with_cookie(get("/"), &token), both),
        (&strict, get("/"), both),
        (&lenient, get("/"), both),
        (&lenient, with_cookie(get("/"), "stale"), both),
        (&lenient, with_cookie(bearer(&token), &token), both),
        (&named, bearer(&token), both),
        (&layer, bearer(&token), "Authorization"),
        (&layer.clone().optional(), get("/"), "Authorization"),
        (&header, get("/"), "x-token"),
        (
            &with(TokenSource::websocket_protocol("b.")),
            get("/"),
            "sec-websocket-protocol",
        ),
        (&with(TokenSource::query("token")), get("/"), ""),
        (&with(TokenSource::custom(|_| None)), get("/"), "*"),
    ] {
        assert_eq!(vary(layer, request, &[]).await, expected);
    }
    for (said, expected) in [
        (
            &["Accept", "origin"][..],
            "Accept, origin, Authorization, Cookie",
        ),
        (
            &["X-Cookie, cookies"],
            "X-Cookie, cookies, Authorization, Cookie",
        ),
        (&["accept, COOKIE"], "accept, COOKIE, Authorization"),
        (&["accept", "*"], "*"),
    ] {
        let request = with_cookie(get("/"), &token);
        assert_eq!(vary(&lenient, request, said).await, expected);
    }
}

#[tokio::test]
async fn a_handshakes_host_may_name_the_default_port_of_its_origin() {
    let (layer, signer) = offline_layer();
    let service = reading_it(layer).layer(service_fn(mirror));
    for (origin, host, is_ours) in [
        ("https://shop.test", "shop.test:443", true),
        ("https://shop.test:443", "shop.test:443", true),
        ("http://shop.test", "shop.test:80", true),
        ("https://[::1]", "[::1]:443", true),
        ("https://shop.test:80", "shop.test:80", true),
        ("http://shop.test", "shop.test:443", false),
        ("https://shop.test", "shop.test:80", false),
        ("https://shop.test", "shop.test:8443", false),
        ("https://shop.test", "backend:3000", false),
    ] {
        let request = get("/").header("upgrade", "websocket");
        let request = request.header("origin", origin).header("host", host);
        let request = with_cookie(request, &signer.valid()).body(()).unwrap();
        let response = service.clone().oneshot(request).await.unwrap();
        let refusal = response.extensions().get::<AuthError>();
        assert_eq!(refusal.is_none(), is_ours, "{origin} at {host}");
        refusal.inspect(|e| assert_says(e.client_message(), "a proxy that rewrites Host"));
    }
}

#[tokio::test]
async fn it_is_not_read_on_a_websocket_handshake_from_another_origin() {
    let (layer, signer) = offline_layer();
    let (service, token) = (reading_it(layer).layer(service_fn(mirror)), signer.valid());
    let status = async |request: Builder| {
        let request = with_cookie(request, &token).body(()).unwrap();
        service.clone().oneshot(request).await.unwrap().status()
    };
    for (headers, expected) in [
        (&[][..], 200),
        (&[("origin", "https://app.test")], 200),
        (&[("origin", "http://APP.test")], 200),
        (
            &[
                ("origin", "https://public.test"),
                ("sec-fetch-site", "same-origin"),
            ],
            200,
        ),
        (
            &[
                ("origin", "https://app.test"),
                ("sec-fetch-site", "cross-site"),
            ],
            401,
        ),
        (
            &[
                ("origin", "https://blog.app.test"),
                ("sec-fetch-site", "same-site"),
            ],
            401,
        ),
        (&[("origin", "https://blog.app.test")], 401),
        (&[("origin", "https://app.test:8443")], 401),
        (&[("origin", "https://app.test.other.test")], 401),
        (&[("origin", "null")], 401),
    ] {
        let with_headers = |request: Builder| {
            headers
                .iter()
                .fold(request, |r, (name, value)| r.header(*name, *value))
        };
        let over_http1 = || {
            with_headers(
                get("/")
                    .header("host", "app.test")
                    .header("upgrade", "WebSocket"),
            )
        };
        let over_http2 = with_headers(Request::connect("https://app.test/"));
        assert_eq!(
            [status(over_http1()).await, status(over_http2).await],
            [expected; 2],
            "{headers:?}"
        );
        assert_eq!(
            status(over_http1().header("authorization", format!("Bearer {token}"))).await,
            200
        );
        assert_eq!(
            status(with_headers(get("/").header("host", "app.test"))).await,
            200
        );
    }
}

#[tokio::test]
async fn only_an_upgrade_that_names_websocket_is_a_handshake() {
    let (layer, signer) = offline_layer();
    let (service, token) = (reading_it(layer).layer(service_fn(mirror)), signer.valid());
    for (lines, status) in [
        (&[&b"h2c"[..]][..], 200),
        (&[b"TLS/1.2"], 200),
        (&[b"TLS/1.3, TLS/1.2", b"h2c"], 200),
        (&[b""], 200),
        (&[b"websocket"], 401),
        (&[b"WEBSOCKET"], 401),
        (&[b"WebSocket/13"], 401),
        (&[b"h2c,websocket"], 401),
        (&[b"TLS/1.2 ,\twebsocket , h2c"], 401),
        (&[b"h2c", b"websocket"], 401),
        (&[b"\"websocket\""], 401),
        (&[b"caf\xe9, websocket"], 401),
    ] {
        for (name, value) in [
            ("sec-fetch-site", "same-site"),
            ("origin", "https://blog.app.test"),
        ] {
            let request = get("/").header("host", "app.test").header(name, value);
            let request = lines.iter().fold(request, |r, l| r.header("upgrade", *l));
            let request = with_cookie(request, &token).body(()).unwrap();
            let response = service.clone().oneshot(request).await.unwrap();
            assert_eq!(response.status(), status, "{lines:?} with {name}");
        }
    }
}

#[tokio::test]
async fn a_refusal_blames_a_handshake_only_if_that_kept_the_cookie_from_being_read() {
    let (layer, signer) = offline_layer();
    let layer = layer.token_sources([LoginCookie::new().source()]);
    let (service, token) = (layer.layer(service_fn(mirror)), signer.valid());
    for (upgrade, site, is_logged_in) in [
        (None, "same-site", false),
        (Some("h2c"), "same-site", false),
        (Some("websocket"), "same-origin", false),
        (Some("websocket"), "same-site", false),
        (Some("websocket"), "same-site", true),
    ] {
        // As Cloudflare Access sends its own token.
        let mut request = get("/")
            .header("cookie", format!("CF_Authorization={token}"))
            .header("cf-access-jwt-assertion", &token)
            .header("sec-fetch-site", site);
        if let Some(protocol) = upgrade {
            request = request.header("upgrade", protocol);
        }
        let request = with_cookie(request, if is_logged_in { &token } else { "" });
        let response = service.clone().oneshot(request.body(()).unwrap()).await;
        let error: AuthError = response.unwrap().extensions_mut().remove().unwrap();
        assert_eq!(error.code(), "missing_token");
        assert_says(error.client_message(), "cookie");
        let blames = ["another origin", "proxy"].map(|word| error.to_string().contains(word));
        assert_eq!(blames, [is_logged_in; 2], "{error}");
    }
}

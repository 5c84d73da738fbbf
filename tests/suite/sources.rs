//! Where the token may be, and what the inner service sees of it.

use axum::{
    Router,
    extract::{OriginalUri, ws::WebSocketUpgrade},
    routing,
};
use futures_util::StreamExt as _;
use http::{HeaderName, HeaderValue, request::Builder};
use serde_json::json;
use tokio_tungstenite::tungstenite::{self, client::ClientRequestBuilder};
use tower_web3auth::{IdentityClaims, TokenSource};

use crate::support::web::*;

fn all_sources() -> [TokenSource; 6] {
    [
        TokenSource::authorization(),
        TokenSource::header(HeaderName::from_static("x-token")),
        TokenSource::cookie("session"),
        TokenSource::query("access_token"),
        TokenSource::websocket_protocol("bearer."),
        TokenSource::custom(|request| {
            let value = request.headers.remove("x-custom")?;
            value.to_str().ok()?.strip_prefix("t=").map(Into::into)
        }),
    ]
}

/// One request for each of [`all_sources`], with neighbours that must survive.
fn carriers(token: &str) -> [Builder; 6] {
    [
        bearer(token).header("authorization", "Basic YTpi"),
        get("/").header("x-token", token),
        get("/")
            .header("cookie", "a=1")
            .header("cookie", format!("my_session=2; session={token}; b=3")),
        get(&format!("/p?a=1&access_token={token}&b=%20")),
        get("/").header(
            "sec-websocket-protocol",
            format!("chat, bearer.{token}, v2"),
        ),
        get("/").header("x-custom", format!("t={token}")),
    ]
}

#[tokio::test]
async fn each_source_is_read_only_when_it_is_listed() {
    let (layer, signer) = offline_layer();
    for (listed, source) in all_sources().into_iter().enumerate() {
        let app = serve_mirror(layer.clone().token_sources([source])).await;
        for (used, request) in carriers(&signer.valid()).into_iter().enumerate() {
            let expected = if used == listed {
                "ok"
            } else {
                "missing_token"
            };
            assert_eq!(
                app.code(request).await,
                expected,
                "listed {listed}, used {used}"
            );
        }
    }
    let by_default = serve_mirror(layer).await;
    for request in carriers(&signer.valid()).into_iter().skip(1) {
        assert_eq!(by_default.code(request).await, "missing_token");
    }
}

#[tokio::test]
async fn tokens_are_read_as_clients_write_them() {
    let (layer, signer) = offline_layer();
    let twice = all_sources()
        .into_iter()
        .chain([TokenSource::header(http::header::AUTHORIZATION)]);
    let (app, token) = (
        serve_mirror(layer.token_sources(twice)).await,
        signer.valid(),
    );
    let authorization =
        |value: &[u8]| get("/").header("authorization", HeaderValue::from_bytes(value).unwrap());
    for (request, expected) in [
        (authorization(format!("BEARER   {token}").as_bytes()), "ok"),
        (
            authorization(format!("Bearer{token}").as_bytes()),
            "missing_token",
        ),
        (authorization(token.as_bytes()), "missing_token"),
        (authorization(b"Bearer \xff.\xfe.\xfd"), "malformed_token"),
        (get("/").header("x-token", format!("Bearer {token}")), "ok"),
        (
            get("/").header("cookie", format!("session=\"{token}\"")),
            "ok",
        ),
        (
            get("/").header("cookie", format!("sessions={token}")),
            "missing_token",
        ),
        (bearer(&token).header("cookie", "session="), "ok"),
        (
            get(&format!("/?access%5Ftoken={}", token.replace('.', "%2E"))),
            "ok",
        ),
    ] {
        let sent = format!("{request:?}");
        assert_eq!(app.code(request).await, expected, "{sent}");
    }
}

#[tokio::test]
async fn one_token_may_be_in_several_places_and_two_are_ambiguous_even_in_optional_mode() {
    let (layer, signer) = offline_layer();
    let app = serve_mirror(layer.token_sources(all_sources()).optional()).await;
    let token = signer.valid();
    for (second, expected) in [(&token, "ok"), (&signer.valid(), "ambiguous_token")] {
        let folded = format!("{token}, Bearer {second}");
        let repeats = [
            bearer(&folded),
            bearer(&folded).header("x-token", &token),
            bearer(&token).header("authorization", format!("Bearer {second}")),
            get("/").header("cookie", format!("session={token}; session={second}")),
            get(&format!("/?access_token={token}&access_token={second}")),
        ];
        let beside_a_header = carriers(&token).map(|request| request.header("x-token", second));
        for request in beside_a_header.into_iter().chain(repeats) {
            let reply = app.send(request).await;
            assert_eq!(reply.code(), expected);
            assert_eq!(reply.json()["claims"].is_object(), expected == "ok");
        }
    }
    let two_folded = bearer("a, Bearer b").header("x-token", "c, Bearer d");
    assert_eq!(app.code(two_folded).await, "ambiguous_token");
}

#[tokio::test]
async fn a_header_that_holds_the_token_stays_and_is_marked_sensitive() {
    let (layer, signer) = offline_layer();
    let (app, token) = (
        serve_mirror(layer.token_sources(all_sources())).await,
        signer.valid(),
    );
    for (index, request) in carriers(&token).into_iter().enumerate() {
        let seen = app.send(request).await.json();
        assert!(!seen["debug"].as_str().unwrap().contains(&token), "{index}");
        assert_eq!(
            seen["headers"].to_string().contains(&token),
            ![3, 5].contains(&index)
        );
    }
}

#[tokio::test]
async fn removal_takes_out_the_token_and_nothing_else() {
    let (layer, signer) = offline_layer();
    let app = serve_mirror(layer.token_sources(all_sources()).remove_token()).await;
    let token = signer.valid();
    let left = [
        ("/headers/authorization", json!(["Basic YTpi"])),
        ("/headers", json!({ "host": ["localhost"] })),
        ("/headers/cookie", json!(["a=1", "my_session=2; b=3"])),
        ("/uri", json!("/p?a=1&b=%20")),
        ("/headers/sec-websocket-protocol", json!(["chat, v2"])),
        ("/headers", json!({ "host": ["localhost"] })),
    ];
    for (request, (place, expected)) in carriers(&token).into_iter().zip(left) {
        let reply = app.send(request).await;
        assert!(!reply.body.contains(&token));
        assert_eq!(reply.json().pointer(place), Some(&expected));
        assert_eq!(reply.json()["claims"]["issuer"], "social");
    }
}

#[tokio::test]
async fn removal_reaches_axums_copy_of_the_uri() {
    let (layer, signer) = offline_layer();
    let show = routing::get(|OriginalUri(uri): OriginalUri| async move { uri.to_string() });
    let layer = layer
        .token_sources([TokenSource::query("t")])
        .remove_token();
    let app = serve(Router::new().nest("/api", Router::new().route("/x", show).layer(layer))).await;
    assert_eq!(
        app.send(get(&format!("/api/x?t={}", signer.valid())))
            .await
            .body,
        "/api/x"
    );
}

#[tokio::test]
async fn a_websocket_opens_with_the_token_as_a_subprotocol() {
    let (layer, signer) = offline_layer();
    let greet = |claims: IdentityClaims, upgrade: WebSocketUpgrade| async move {
        upgrade
            .protocols(["chat"])
            .on_upgrade(|mut socket| async move {
                socket.send(claims.name().unwrap().into()).await.unwrap();
            })
    };
    let layer = layer
        .token_sources([TokenSource::websocket_protocol("bearer.")])
        .remove_token();
    let app = serve(Router::new().route("/", routing::any(greet)).layer(layer)).await;
    let open = |changes| {
        let request = ClientRequestBuilder::new(format!("ws://{}/", app.0).parse().unwrap());
        let bearer = format!("bearer.{}", signer.token(changes));
        tokio_tungstenite::connect_async(
            request.with_sub_protocol("chat").with_sub_protocol(bearer),
        )
    };
    let (mut socket, response) = open(json!({ "name": "N" })).await.unwrap();
    assert_eq!(response.headers()["sec-websocket-protocol"], "chat");
    assert_eq!(
        socket.next().await.unwrap().unwrap().to_text().unwrap(),
        "N"
    );
    let refused = open(json!({ "exp": 1 })).await.map(drop);
    assert!(matches!(refused, Err(tungstenite::Error::Http(r)) if r.status() == 401));
}

//! A token goes no further than it must.

use axum::{Router, extract::OriginalUri};
use http::Response;
use tower::{Layer as _, service_fn};
use tower_web3auth::TokenSource;

use crate::support::{web::*, *};

#[tokio::test]
async fn a_token_in_the_query_reaches_no_handler_policy_or_hook() {
    let (layer, signer) = offline_layer();
    let layer = layer.token_sources([TokenSource::query("token")]);
    let layer = layer
        .policy(|_, head| !head.uri.to_string().contains("eyJ"))
        .on_refusal(|_, head| Response::new(head.uri.to_string()));
    let (valid, forged) = (signer.valid(), Signer::new("k").valid());
    let request = |token| {
        let request = get(&format!("/feed?a=1&token={token}&b=%20"));
        request.header("referer", format!("https://app.test/?token={token}"))
    };
    let twice = serve((layer.clone(), layer.clone()).layer(service_fn(mirror))).await;
    let guests = serve_mirror(layer.clone().bad_token_as_guest()).await;
    for (server, token) in [(&twice, &valid), (&guests, &valid), (&guests, &forged)] {
        let seen = server.send(request(token)).await.json();
        assert_eq!(seen["claims"].is_null(), *token == forged);
        assert_eq!(seen["uri"], "/feed?a=1&b=%20");
        assert_eq!(seen["headers"]["referer"][0], "https://app.test/");
        assert!(!seen.to_string().contains("eyJ"), "{seen}");
    }
    assert_eq!(twice.send(request(&forged)).await.body, "/feed?a=1&b=%20");
    let original = async |uri: OriginalUri| uri.to_string();
    let axum = serve(Router::new().fallback(original).layer(layer)).await;
    assert_eq!(axum.send(request(&valid)).await.body, "/feed?a=1&b=%20");
}

#[tokio::test]
async fn remove_token_takes_out_every_copy_and_nothing_else() {
    let (layer, signer) = offline_layer();
    let (valid, forged, other) = (signer.valid(), Signer::new("k").valid(), Signer::new("j"));
    let other = other.token(serde_json::json!({ "iss": "another service" }));
    let custom =
        TokenSource::custom(|head| Some(head.headers.get("x-copy")?.to_str().ok()?.into()));
    let layer = layer.bad_token_as_guest().remove_token();
    let custom = layer
        .clone()
        .token_sources([custom, TokenSource::authorization()]);
    for (layer, token) in [(&layer, &valid), (&layer, &forged), (&custom, &valid)] {
        let request = bearer(token)
            .uri(format!("/?next=%2F%3Ft%3D{token}"))
            .header("referer", format!("https://app.test/?t={token}&a=1"))
            .header(
                "x-original-uri",
                format!("/?t={}", token.replace('.', "%2E")),
            )
            .header("cookie", format!("a=1; copy={token}"))
            .header("x-copy", token)
            .header("x-other", &other);
        let reply = serve_mirror(layer.clone()).await.send(request).await;
        for part in token.split('.').skip(1) {
            assert!(!reply.body.contains(part), "{}", reply.body);
        }
        let seen = &reply.json()["headers"];
        assert_eq!(seen["referer"][0], "https://app.test/?t=removed&a=1");
        assert_eq!(seen["cookie"][0], "a=1; copy=removed");
        assert_eq!(seen["x-other"][0], other);
    }
    // A guest's token is any text, and must not reach into what a proxy has added.
    let hops = "10.1.1.1, ".repeat(9) + "10.1.1.1";
    let request = bearer(&hops).header("x-forwarded-for", &hops);
    let seen = serve_mirror(layer).await.send(request).await.json();
    assert_eq!(seen["headers"]["x-forwarded-for"][0], hops);
}

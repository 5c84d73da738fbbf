//! Refusals over HTTP, and the Axum extractor.

use axum::{Router, extract::Path, routing};
use serde_json::json;
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{AuthError, IdentityClaims, Web3AuthLayer};

use crate::{
    support::{web::*, *},
    wallets::EVM,
};

fn routes() -> Router {
    let bind = |claims: IdentityClaims, Path(address): Path<String>| async move {
        claims.require_address(&address).map(drop)
    };
    let greet = |claims: Option<IdentityClaims>| async move { format!("{}", claims.is_some()) };
    Router::new()
        .route("/", routing::get(|_: IdentityClaims| async {}))
        .route("/bind/{address}", routing::get(bind))
        .route("/maybe", routing::get(greet))
}

#[tokio::test]
async fn each_refusal_has_its_status_challenge_and_fixed_json() {
    let signer = Signer::new("k");
    let server = KeyServer::serving(&[&signer]);
    let empty = KeyServer::serving(&[]);
    let verifier = fetching(&server.url()).jwks_url(tower_web3auth::Issuer::Unified, empty.url());
    let layer = Web3AuthLayer::from(verifier.build().unwrap()).policy(|c, _| c.name().is_none());
    let app = serve(routes().layer(layer)).await;
    let with = |changes| bearer(&signer.token(changes));
    let valid = || with(json!({}));
    for (request, status, code, challenge) in [
        (
            valid().header("authorization", "Bearer echo"),
            400,
            "ambiguous_token",
            Some("invalid_request"),
        ),
        (
            bearer("echo"),
            401,
            "malformed_token",
            Some("invalid_token"),
        ),
        (
            with(json!({ "aud": "echo" })),
            401,
            "wrong_audience",
            Some("invalid_token"),
        ),
        (
            with(json!({ "iss": "echo" })),
            401,
            "untrusted_issuer",
            Some("invalid_token"),
        ),
        (
            bearer(&signer.naming(Some("echo"))),
            401,
            "unknown_key",
            Some("invalid_token"),
        ),
        (
            with(json!({ "name": "echo" })),
            403,
            "forbidden",
            Some("insufficient_scope"),
        ),
        (
            valid().uri(format!("/bind/{EVM}")),
            403,
            "wallet_not_owned",
            Some("insufficient_scope"),
        ),
        (valid().uri("/bind/echo"), 400, "malformed_wallet", None),
        (
            with(json!({ "iss": UNIFIED })),
            503,
            "keys_unavailable",
            None,
        ),
    ] {
        let reply = app.send(request).await;
        let text = reply.json()["error_description"]
            .as_str()
            .unwrap()
            .to_owned();
        assert_eq!(reply.status, status, "{code}");
        assert_eq!(
            reply.json(),
            json!({ "error": code, "error_description": text })
        );
        assert_eq!(reply.header("content-type"), Some("application/json"));
        assert_eq!(reply.header("cache-control"), Some("no-store"));
        let challenge =
            challenge.map(|e| format!(r#"Bearer error="{e}", error_description="{text}""#));
        assert_eq!(reply.header("www-authenticate"), challenge.as_deref());
        assert_eq!(reply.header("retry-after").is_some(), status == 503);
        assert!(!format!("{reply:?}").contains("echo"), "{reply:?}");
    }
}

#[tokio::test]
async fn a_request_without_a_token_gets_a_bare_challenge() {
    let reply = serve_mirror(offline_layer().0).await.send(get("/")).await;
    assert_eq!(
        (reply.status.as_u16(), &*reply.code()),
        (401, "missing_token")
    );
    assert_eq!(reply.header("www-authenticate"), Some("Bearer"));
}

#[tokio::test]
async fn only_a_connect_call_gets_connects_code_and_message_too() {
    let app = serve_mirror(offline_layer().0).await;
    let text = "the request has no identity token";
    let plain = json!({ "error": "missing_token", "error_description": text });
    let mut connect = plain.clone();
    connect["code"] = "unauthenticated".into();
    connect["message"] = format!("missing_token: {text}").into();
    let post = |path| get(path).method("POST");
    for (request, body) in [
        (post("/").header("connect-protocol-version", "1"), &connect),
        (get("/?connect=v1&encoding=json"), &connect),
        (get("/?encoding=proto&connect=v1"), &connect),
        (get("/?reconnect=v1&connect=v12"), &plain),
        (post("/?connect=v1"), &plain),
        (post("/").header("content-type", "application/json"), &plain),
    ] {
        let reply = app.send(request).await;
        assert_eq!((reply.status.as_u16(), &reply.json()), (401, body));
    }
}

#[tokio::test]
async fn a_connect_call_gets_a_hooks_own_body_as_it_is() {
    let layer = offline_layer().0.on_refusal(|error, request| {
        let is_own = request.uri.path() == "/own";
        let body = |standard| if is_own { "{}".to_owned() } else { standard };
        error.to_response().map(body)
    });
    let app = serve_mirror(layer).await;
    assert_eq!(app.send(get("/own?connect=v1")).await.body, "{}");
    let standard = app.send(get("/?connect=v1")).await.json();
    assert_eq!(standard["code"], "unauthenticated");
}

#[tokio::test]
async fn a_refused_head_request_gets_the_length_but_no_body() {
    let app = serve_mirror(offline_layer().0).await;
    let length = app.send(get("/")).await.body.len().to_string();
    for version in [http::Version::HTTP_11, http::Version::HTTP_2] {
        let reply = app.send(get("/").method("HEAD").version(version)).await;
        assert_eq!((reply.status.as_u16(), &*reply.body), (401, ""));
        assert_eq!(reply.header("content-length"), Some(&*length));
    }
}

#[tokio::test]
async fn outer_middleware_finds_the_error_in_the_responses_extensions() {
    let (layer, signer) = offline_layer();
    let request = bearer(&signer.token(json!({ "exp": NOW - 5 })))
        .body(())
        .unwrap();
    let response = layer
        .layer(service_fn(mirror))
        .oneshot(request)
        .await
        .unwrap();
    assert_says(response.extensions().get::<AuthError>().unwrap(), "5 s ago");
}

#[tokio::test]
async fn a_route_without_the_layer_fails_closed_and_says_why() {
    let app = serve(routes()).await;
    for path in ["/", "/maybe"] {
        let reply = app.send(bearer(&Signer::new("k").valid()).uri(path)).await;
        assert_eq!(
            (reply.status.as_u16(), &*reply.code()),
            (500, "missing_layer")
        );
        assert_says(reply.body, "not behind Web3AuthLayer");
    }
}

#[tokio::test]
async fn optional_mode_passes_no_token_and_refuses_a_bad_one() {
    let (layer, signer) = offline_layer();
    let app = serve(routes().layer(layer.optional())).await;
    assert_eq!(app.send(get("/maybe")).await.body, "false");
    assert_eq!(
        app.send(bearer(&signer.valid()).uri("/maybe")).await.body,
        "true"
    );
    assert_eq!(
        app.code(bearer("undefined").uri("/maybe")).await,
        "malformed_token"
    );
    let expired = signer.token(json!({ "exp": 1 }));
    assert_eq!(
        app.code(bearer(&expired).uri("/maybe")).await,
        "expired_token"
    );
    let reply = app.send(get("/")).await;
    assert_eq!(
        (reply.status.as_u16(), &*reply.code()),
        (401, "missing_token")
    );
}

#[tokio::test]
async fn an_optional_layer_does_not_pass_on_an_outer_layers_claims() {
    let ((outer, signer), (inner, _)) = (offline_layer(), offline_layer());
    let app = serve(routes().layer(inner.optional()).layer(outer.remove_token())).await;
    assert_eq!(
        app.send(bearer(&signer.valid()).uri("/maybe")).await.body,
        "false"
    );
}

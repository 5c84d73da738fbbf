//! Bad tokens as guests, and one format for every refusal.

use axum::{Router, extract::Path, middleware::map_response, response::Response, routing};
use http::request::Parts;
use serde_json::json;
use tonic::transport::{self, server::TcpIncoming};
use tower::{Layer as _, ServiceExt as _};
use tower_web3auth::{
    AuthError, AuthorizeLayer, EvmAddress, IdentityClaims, Issuer, Owned, TokenSource, WalletError,
    Web3AuthLayer,
};

use crate::{
    grpc::{EMPTY_MESSAGE, assert_trailers_only, raw_grpc, service::wallets_server, start},
    support::{web::*, *},
    wallets::EVM,
};

#[tokio::test]
async fn a_refused_token_is_a_guest_unless_a_policy_or_an_outage_refused_it() {
    let (signer, down) = (Signer::new("k"), KeyServer::serving(&[]));
    let server = KeyServer::serving(&[&signer]);
    let verifier = fetching(&server.url()).jwks_url(Issuer::Unified, down.url());
    let layer = Web3AuthLayer::from(verifier.build().unwrap())
        .token_sources([TokenSource::authorization(), TokenSource::cookie("t")])
        .policy(|claims, _| claims.name().is_none())
        .remove_token()
        .bad_token_as_guest()
        .optional();
    let page = async |claims: Option<IdentityClaims>, request: Parts| {
        format!(
            "{} {}",
            claims.is_some(),
            request.headers.contains_key("cookie")
        )
    };
    let routes = Router::new()
        .route("/", routing::get(page))
        .route("/private", routing::get(async |_: IdentityClaims| ()));
    let app = serve(routes.layer(layer.clone())).await;
    let grpc = start!(
        transport::Server::builder()
            .layer(layer)
            .add_service(wallets_server())
    );
    let cookie = |token: &str| get("/").header("cookie", format!("t={token}"));

    assert_eq!(app.send(cookie(&signer.valid())).await.body, "true false");
    for (token, code) in [
        (String::new(), "missing_token"),
        ("undefined".into(), "malformed_token"),
        (signer.token(json!({ "exp": 1 })), "expired_token"),
        (signer.naming(Some("unknown")), "unknown_key"),
        (Signer::new("k").valid(), "bad_signature"),
        ("a; t=b".into(), "ambiguous_token"),
    ] {
        assert_eq!(app.send(cookie(&token)).await.body, "false false");
        assert_eq!(app.code(cookie(&token).uri("/private")).await, code);
        let call = grpc
            .send_body(raw_grpc(cookie(&token)), EMPTY_MESSAGE)
            .await;
        assert_eq!(call.header("grpc-status"), Some("16"));
        assert_says(call.header("grpc-message").unwrap(), code);
    }
    for (changes, code, status) in [
        (json!({ "name": "banned" }), "forbidden", "7"),
        (json!({ "iss": UNIFIED }), "keys_unavailable", "14"),
    ] {
        let token = signer.token(changes);
        assert_eq!(app.code(cookie(&token)).await, code);
        let call = grpc
            .send_body(raw_grpc(cookie(&token)), EMPTY_MESSAGE)
            .await;
        assert_trailers_only(&call, "application/grpc", status, code);
    }
}

#[tokio::test]
async fn in_optional_mode_a_token_without_bearer_is_a_guest_whose_mistake_is_named() {
    let (layer, signer) = offline_layer();
    let routes = Router::new()
        .route("/", routing::get(async || ()))
        .route("/private", routing::get(async |_: IdentityClaims| ()));
    let app = serve(routes.layer(layer.optional())).await;
    let request = |path| get(path).header("authorization", signer.valid());
    assert_eq!(app.code(request("/")).await, "ok");
    assert_says(app.send(request("/private")).await.body, "the word Bearer");
}

#[tokio::test]
async fn one_map_response_restyles_every_refusal() {
    async fn as_wallet_error(
        claims: IdentityClaims,
        Path(text): Path<String>,
    ) -> Result<(), WalletError> {
        claims.require_address(&text).map(drop)
    }
    async fn as_auth_error(claims: IdentityClaims, path: Path<String>) -> Result<(), AuthError> {
        Ok(as_wallet_error(claims, path).await?)
    }
    let restyle = async |response: Response| match response.extensions().get::<AuthError>() {
        Some(error) => response_of(format!("{} {}", error.status().as_u16(), error.code())),
        None => response,
    };
    let nobody =
        AuthorizeLayer::new(
            async |_: IdentityClaims, _: &Parts| Err::<(), _>(AuthError::revoked()),
        );
    let (layer, signer) = offline_layer();
    let routes = Router::new()
        .route("/wallet/{text}", routing::get(as_wallet_error))
        .route("/auth/{text}", routing::get(as_auth_error))
        .route(
            "/owned/{address}",
            routing::get(async |_: Owned<EvmAddress>| ()),
        )
        .route("/rule", routing::get(()).layer(nobody))
        .layer(layer.optional())
        .route("/outside", routing::get(async |_: IdentityClaims| ()));
    let app = serve(routes.layer(map_response(restyle))).await;
    let valid = |path: &str| bearer(&signer.valid()).uri(path);
    for (request, expected) in [
        (bearer("x").uri("/rule"), "401 malformed_token"),
        (get("/wallet/x"), "401 missing_token"),
        (valid("/rule"), "401 revoked_token"),
        (valid("/wallet/x"), "400 malformed_wallet"),
        (valid(&format!("/auth/{EVM}")), "403 wallet_not_owned"),
        (valid(&format!("/owned/{EVM}")), "403 wallet_not_owned"),
        (valid("/outside"), "500 missing_layer"),
    ] {
        assert_eq!(app.send(request).await.body, expected);
    }
}

fn response_of(text: String) -> Response {
    Response::new(text.into())
}

#[tokio::test]
async fn a_grpc_handlers_refusal_is_in_the_responses_extensions_too() {
    let (layer, signer) = offline_layer();
    // One message, whose address is `x`.
    let body = tonic::body::Body::new(String::from("\0\0\0\0\x03\x0a\x01x"));
    let request = raw_grpc(bearer(&signer.valid())).body(body).unwrap();
    let response = layer
        .layer(wallets_server())
        .oneshot(request)
        .await
        .unwrap();
    let error = response.extensions().get::<AuthError>().unwrap();
    assert_eq!(
        (error.code(), error.status().as_u16()),
        ("malformed_wallet", 400)
    );
    assert_says(error, "expected an EVM");
}

//! Pages that guests see too.

use axum::{Extension, Router, routing};
use tonic::transport::{self, server::TcpIncoming};
use tower::Layer as _;
use tower_web3auth::{EvmAddress, Owned};

use super::*;
use crate::{
    grpc::{EMPTY_MESSAGE, raw_grpc, service::wallets_server, start},
    wallets::EVM,
};

#[tokio::test]
async fn a_caller_whom_an_optional_rule_refuses_is_a_guest_with_that_rules_error() {
    let ((auth, token), db) = (login(), Database::default());
    let (auth, rule) = (auth.bad_token_as_guest(), db.members().optional());
    let greet = async |claims: Option<IdentityClaims>, user: Option<Extension<User>>| {
        format!("{} {}", claims.is_some(), user.is_some())
    };
    let routes = Router::new()
        .route("/", routing::get(greet))
        .route(
            "/owned/{address}",
            routing::get(async |_: Owned<EvmAddress>| ()),
        )
        .route("/admin", routing::get(()).route_layer(admins()))
        .route_layer(rule.clone());
    let http = serve(routes.layer(auth.clone())).await;
    let grpc =
        start!(transport::Server::builder().add_service(auth.layer(rule.layer(wallets_server()))));
    for (token, row, page, code, status, queries) in [
        (&*token, Row::Admin, "true true", "ok", None, 4),
        (
            &token,
            Row::Banned,
            "false false",
            "forbidden",
            Some("7"),
            4,
        ),
        (
            &token,
            Row::LoggedOut,
            "false false",
            "revoked_token",
            Some("16"),
            4,
        ),
        (
            &token,
            Row::Down,
            "authorization_unavailable",
            "authorization_unavailable",
            Some("14"),
            4,
        ),
        ("", Row::Down, "false false", "missing_token", Some("16"), 0),
        (
            "x",
            Row::Down,
            "false false",
            "malformed_token",
            Some("16"),
            0,
        ),
    ] {
        db.set(row);
        let before = db.queries().len();
        assert_says(http.send(bearer(token)).await.body, page);
        for path in [format!("/owned/{EVM}"), "/admin".into()] {
            assert_eq!(http.code(bearer(token).uri(path)).await, code);
        }
        let call = grpc.send_body(raw_grpc(bearer(token)), EMPTY_MESSAGE).await;
        assert_eq!(call.header("grpc-status"), status);
        assert_says(call.header("grpc-message").unwrap_or("ok"), code);
        assert_eq!(db.queries().len() - before, queries);
    }
}

#[tokio::test]
async fn outside_the_layer_an_optional_rule_refuses_everyone() {
    let app = serve(
        Database::default()
            .members()
            .optional()
            .layer(tower::service_fn(mirror)),
    )
    .await;
    assert_eq!(app.code(get("/")).await, "missing_layer");
    assert_eq!(
        app.send(raw_grpc(get("/"))).await.header("grpc-status"),
        Some("13")
    );
}

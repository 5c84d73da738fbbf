//! The server that `endings.test.js` calls.
//!
//! Each of its streams sends what it has, bans its caller, and falls silent.

use std::{
    collections::HashSet,
    convert::Infallible,
    sync::{LazyLock, Mutex},
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{Query, Request},
    http::{HeaderValue, header, request::Parts},
    middleware::{Next, from_fn, map_response},
    response::{Html, IntoResponse, Response},
    routing::{any, get},
};
use futures_util::{StreamExt as _, stream};
use serde::Deserialize;
use serde_json::json;
use tokio::net::TcpListener;
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, TokenSource, Web3AuthLayer};

static BANNED: LazyLock<Mutex<HashSet<String>>> =
    LazyLock::new(|| Mutex::new(HashSet::from(["banned".to_owned()])));

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sources = [TokenSource::authorization(), TokenSource::query("token")];
    let auth = Web3AuthLayer::from_env()?.token_sources(sources);
    let members = AuthorizeLayer::new(async |claims: IdentityClaims, _: &Parts| {
        let name = claims.name().unwrap_or_default();
        match BANNED.lock().unwrap().contains(name) {
            true => Err(AuthError::forbidden()),
            false => Ok(()),
        }
    })
    .recheck_every(Duration::from_millis(50));
    // The rule is there twice, so that two layers end each stream, and only one may say why.
    let members_only = (auth.clone(), members.clone(), members);
    let calls = Router::new()
        .route("/test.Feed/Get", any(get_one))
        .route("/test.Feed/Watch", any(watch));
    let guarded = calls.clone().route_layer(members_only.clone());
    let guests_too = calls.route_layer(map_response(for_connect));
    let app = Router::new()
        .route("/replay", any(replay))
        .route_layer(members_only)
        .route("/", get(Html("<title>Endings</title>")))
        .nest("/members", guarded.clone())
        .nest("/restyled", guarded.layer(from_fn(restyle)))
        .nest("/guests", guests_too.route_layer(auth.bad_token_as_guest()));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("Listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

#[derive(Deserialize)]
struct Script {
    content_type: String,
    sent: String,
}

async fn replay(claims: IdentityClaims, Query(script): Query<Script>) -> Response {
    let name = claims.name().unwrap_or_default().to_owned();
    let ban = stream::once(async move {
        BANNED.lock().unwrap().insert(name);
        std::future::pending().await
    });
    let body = Body::from_stream(stream::iter([Ok::<_, Infallible>(script.sent)]).chain(ban));
    ([(header::CONTENT_TYPE, script.content_type)], body).into_response()
}

async fn watch(claims: IdentityClaims) -> Response {
    let script = Script {
        content_type: "application/connect+json".to_owned(),
        sent: "\0\0\0\0\x02{}".repeat(2),
    };
    replay(claims, Query(script)).await
}

async fn get_one(claims: IdentityClaims) -> Result<(), AuthError> {
    claims.require_address("not an address")?;
    Ok(())
}

// The functions below are those of `docs/errors.md`.

async fn for_connect(response: Response) -> Response {
    let Some(error) = response.extensions().get::<AuthError>() else {
        return response;
    };
    let code = match error.status().as_u16() {
        400 => "invalid_argument",
        401 => "unauthenticated",
        403 => "permission_denied",
        503 => "unavailable",
        _ => "internal",
    };
    let message = format!("{}: {}", error.code(), error.client_message());
    let body = json!({ "code": code, "message": message });
    let (mut head, _) = response.into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    Response::from_parts(head, body.to_string().into())
}

async fn restyle(request: Request, next: Next) -> Response {
    let query = request.uri().query().unwrap_or_default();
    let is_connect = request.headers().contains_key("connect-protocol-version")
        || query.split('&').any(|pair| pair == "connect=v1");
    let response = next.run(request).await;
    let is_grpc = response.headers().contains_key("grpc-status");
    let error = match response.extensions().get::<AuthError>() {
        Some(error) if !is_connect && !is_grpc => error,
        _ => return response,
    };
    let body = json!({ "code": error.code(), "detail": error.client_message() });
    let (mut head, _) = response.into_parts();
    let content_type = HeaderValue::from_static("application/problem+json");
    head.headers.insert(header::CONTENT_TYPE, content_type);
    head.headers.remove(header::CONTENT_LENGTH);
    Response::from_parts(head, body.to_string().into())
}

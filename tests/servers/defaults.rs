//! The server that `defaults.test.js` calls. Its handlers know nothing of logins that end, or of origins.
//!
//! It trusts `APP_ORIGIN`, and `/deeds` lists what `/act` has been let do.

use std::{collections::BTreeSet, convert::Infallible, env, sync::Mutex, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{Path, WebSocketUpgrade},
    http::{header, request::Parts},
    response::{Html, IntoResponse},
    routing::{any, get, post, put},
};
use futures_util::{StreamExt as _, stream};
use tokio::net::TcpListener;
use tower_web3auth::{
    AuthError, AuthorizeLayer, IdentityClaims, LoginCookie, TokenSource, Web3AuthLayer,
};

static BANNED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
static DEEDS: Mutex<Vec<String>> = Mutex::new(Vec::new());

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sources = [
        TokenSource::authorization(),
        LoginCookie::new().source(),
        TokenSource::cookie("token"),
    ];
    let auth = Web3AuthLayer::from_env()?
        .token_sources(sources)
        .trust_origin(&env::var("APP_ORIGIN")?)?;
    let members = AuthorizeLayer::new(async |claims: IdentityClaims, _: &Parts| {
        let is_banned = BANNED.lock().unwrap().contains(claims.name().unwrap());
        (!is_banned).then_some(()).ok_or_else(AuthError::forbidden)
    });
    let ban = async |Path(name): Path<String>| _ = BANNED.lock().unwrap().insert(name);
    let app = Router::new()
        .route("/login", post(log_in))
        .route("/act/{deed}", post(act))
        .route("/lines", get(lines))
        .route("/ws", any(echo))
        .route_layer((auth, members))
        .route("/", get(Html("<title>Defaults</title>")))
        .route("/bans/{name}", put(ban))
        .route("/deeds", get(async || DEEDS.lock().unwrap().join(" ")));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("Listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

async fn log_in(claims: IdentityClaims) -> Result<impl IntoResponse, AuthError> {
    Ok([(header::SET_COOKIE, LoginCookie::new().set(&claims)?)])
}

async fn act(Path(deed): Path<String>) -> &'static str {
    DEEDS.lock().unwrap().push(deed);
    "done"
}

async fn lines() -> impl IntoResponse {
    let lines = stream::repeat("{}\n").then(async |line| {
        tokio::time::sleep(Duration::from_millis(200)).await;
        Ok::<_, Infallible>(line)
    });
    let content_type = [(header::CONTENT_TYPE, "application/x-ndjson")];
    (content_type, Body::from_stream(lines))
}

async fn echo(upgrade: WebSocketUpgrade) -> impl IntoResponse {
    upgrade.on_upgrade(async |mut socket| {
        while let Some(Ok(message)) = socket.recv().await {
            let _ = socket.send(message).await;
        }
    })
}

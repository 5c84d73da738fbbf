//! The server that the manual's front end and mirror, and a shared cache, are tried against.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    http::{Response, header::LOCATION, request::Parts},
    routing::{get, post},
};
use tower_web3auth::{AuthError, AuthorizeLayer, EvmAddress, IdentityClaims, Owned, Web3AuthLayer};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let logged_out = Arc::new(Mutex::new(Vec::new()));
    let accounts = Arc::clone(&logged_out);
    let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        let is_revoked = accounts.lock().unwrap().contains(&claims.account());
        (!is_revoked).then_some(()).ok_or_else(AuthError::revoked)
    });
    let log_out =
        async move |claims: IdentityClaims| logged_out.lock().unwrap().push(claims.account());
    let orders = async |wallet: Owned<EvmAddress>| format!("the orders of {}", wallet.address());
    let echo =
        async |head: Parts, body: String| format!("{:?} {body}", head.headers.get("content-type"));
    let auth = Web3AuthLayer::from_env()?;
    let greet = async |claims: Option<IdentityClaims>| match claims.and_then(|c| c.account()) {
        Some(account) => format!("Hello, {account}"),
        None => "Hello, guest".to_owned(),
    };
    let redirecting = auth.clone().on_refusal(|_, _| {
        let redirect = Response::builder().status(302).header(LOCATION, "/login");
        redirect.body("").unwrap()
    });
    let app = Router::new()
        .route("/me", get(greet))
        .route("/wallets/{address}/orders", get(orders))
        .route("/echo", post(echo))
        .route("/logout", post(log_out))
        .layer(members)
        .layer(auth.clone())
        .route("/guests-too", get(greet).layer(auth.optional()))
        .route("/redirecting", get(greet).layer(redirecting))
        .route("/unguarded", get("for everyone"));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

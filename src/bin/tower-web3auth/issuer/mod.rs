//! `tower-web3auth issuer`: the local issuer on a known port.

mod loopback;
mod token;

use std::{
    error::Error,
    io::{self, Write as _},
    net::Ipv4Addr,
};

use axum::{
    Json, Router,
    body::Bytes,
    http::{StatusCode, header::CONTENT_TYPE},
    middleware,
    response::{IntoResponse as _, Response},
    routing::get,
};
use http_body_util::{BodyExt as _, Empty};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use serde_json::json;
use tokio::net::TcpListener;
use tower_web3auth::{Issuer, testing::LocalIssuer};

use crate::Failure;

const KEY_SETS: [(Issuer, &str, &str); 3] = [
    (Issuer::Social, "WEB3AUTH_SOCIAL_JWKS_URL", "/social/jwks"),
    (
        Issuer::External,
        "WEB3AUTH_EXTERNAL_JWKS_URL",
        "/external/jwks",
    ),
    (
        Issuer::Unified,
        "WEB3AUTH_UNIFIED_JWKS_URL",
        "/unified/jwks",
    ),
];

pub async fn run(port: u16) -> Result<(), Failure> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.map_err(|error| {
        Failure::System(format!(
            "cannot listen on port {port}: {error}; choose another with --port"
        ))
    })?;
    let outcome = serve(listener).await;
    outcome.map_err(|error| Failure::System(error.to_string()))
}

async fn serve(listener: TcpListener) -> Result<(), Box<dyn Error>> {
    let issuer = LocalIssuer::start()?;
    let origin = format!("http://{}", listener.local_addr()?);
    let mut variables = format!("WEB3AUTH_CLIENT_ID={}\n", issuer.client_id());
    let mut routes = Router::new().route("/token", get(token::mint));
    for (kind, variable, path) in KEY_SETS {
        let keys = key_set(&issuer, kind).await?;
        routes = routes.route(path, get(([(CONTENT_TYPE, "application/json")], keys)));
        variables += &format!("{variable}={origin}{path}\n");
    }
    let app = routes
        .fallback(async || refusal(StatusCode::NOT_FOUND, "not_found", "try /token"))
        .layer(middleware::from_fn(loopback::guard))
        .with_state(issuer);

    io::stdout().write_all(variables.as_bytes())?;
    let _ = writeln!(
        io::stderr(),
        "This issuer logs in anyone as anyone, so keep its variables out of production.\n\
         Start your server with the variables on standard output, and get a token from\n\
         {origin}/token?user=alice@example.com\n\
         --help lists the parameters. Ctrl-C stops it."
    );
    Ok(axum::serve(listener, app).await?)
}

/// Copied from the library's own key server, whose port changes at each start.
async fn key_set(issuer: &LocalIssuer, kind: Issuer) -> Result<Bytes, Box<dyn Error>> {
    let client = Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>();
    let response = client.get(issuer.jwks_url(kind).parse()?).await?;
    Ok(response.into_body().collect().await?.to_bytes())
}

/// In the form of the layer's own refusals.
fn refusal(status: StatusCode, code: &str, description: &str) -> Response {
    let body = json!({ "error": code, "error_description": description });
    (status, Json(body)).into_response()
}

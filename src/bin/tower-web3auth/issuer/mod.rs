//! `tower-web3auth issuer`: the local issuer on a known port.

mod loopback;
mod token;

use std::{
    error::Error,
    io::{self, Write as _},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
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

const KEY_SETS: [(Issuer, &str); 3] = [
    (Issuer::Social, "social"),
    (Issuer::External, "external"),
    (Issuer::Unified, "unified"),
];

pub async fn run(address: SocketAddr) -> Result<(), Box<dyn Error>> {
    let listener = listen(address).await?;
    let bound = listener.local_addr()?;
    // The variables always name loopback, since a server fetches over plain HTTP from nowhere else.
    let local: SocketAddr = match bound.ip() {
        ip if ip.is_loopback() => bound,
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, bound.port()).into(),
        _ => (Ipv4Addr::LOCALHOST, bound.port()).into(),
    };
    let issuer = LocalIssuer::start()?;
    let mut variables = format!("WEB3AUTH_CLIENT_ID={}\n", issuer.client_id());
    let mut routes = Router::new().route("/token", get(token::mint));
    for (kind, name) in KEY_SETS {
        let (path, keys) = (format!("/{name}/jwks"), key_set(&issuer, kind).await?);
        routes = routes.route(&path, get(([(CONTENT_TYPE, "application/json")], keys)));
        let name = name.to_uppercase();
        variables += &format!("WEB3AUTH_{name}_JWKS_URL=http://{local}{path}\n");
    }
    let app = routes
        .fallback(async || refusal(StatusCode::NOT_FOUND, "not_found", "try /token"))
        .layer(middleware::from_fn(loopback::guard))
        .with_state(issuer);

    if local != bound {
        let _ = writeln!(
            io::stderr(),
            "Warning: anyone who can reach the local issuer at {bound} can get any user's token."
        );
        // A listener on every address covers loopback already.
        if !bound.ip().is_unspecified() {
            tokio::spawn(axum::serve(listen(local).await?, app.clone()).into_future());
        }
    }
    io::stdout().write_all(variables.as_bytes())?;
    let _ = writeln!(
        io::stderr(),
        "This issuer logs in anyone as any user, so keep its variables out of production.\n\
         Start your server with the variables on standard output, and get a token from\n\
         http://{local}/token?user=alice@example.com\n\
         --help lists the parameters. Ctrl-C stops it."
    );
    Ok(axum::serve(listener, app).await?)
}

async fn listen(address: SocketAddr) -> Result<TcpListener, String> {
    let advice = "choose another with --port or --bind";
    let listener = TcpListener::bind(address).await;
    listener.map_err(|error| format!("cannot listen on {address}: {error}; {advice}"))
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

//! The guide's app on D1, with a chat room in a Durable Object. `README.md` has its settings.

mod admins;
mod db;
mod feed;
mod login;
mod members;
mod outer;
mod room;
mod users;

use std::fmt::Display;

use axum::{Router, http::StatusCode, routing::get};
use tower_web3auth::{Verifier, Web3AuthLayer};
use tower_web3auth_worker::{App, variable};
use worker::{Context, Env, Error, Result, event, web_sys};

#[event(fetch)]
async fn fetch(request: web_sys::Request, env: Env, context: Context) -> Result<web_sys::Response> {
    static APP: App = App::new(app);
    APP.serve(request, env, context).await
}

/// The routes and the room both use this, so a policy that you add here guards both.
fn auth(verifier: Verifier, env: &Env) -> Result<Web3AuthLayer> {
    let auth = Web3AuthLayer::from(verifier).token_sources(login::sources());
    match variable(env, "APP_ORIGIN")? {
        Some(origin) => auth.trust_origin(&origin).map_err(wrong_origin),
        None => Ok(auth),
    }
}

fn wrong_origin(error: impl Display) -> Error {
    format!("APP_ORIGIN is wrong: {error}").into()
}

fn app(verifier: Verifier, env: &Env) -> Result<Router> {
    env.d1("DB")?;
    // A server's app reads these two, so whoever sets one here must learn that it does nothing.
    for name in ["ADMIN", "CACHE_SECONDS"] {
        if variable(env, name)?.is_some() {
            return Err(format!("{name} is not read on a Worker, so remove it").into());
        }
    }

    let auth = auth(verifier.clone(), env)?;
    let members_only = (auth.clone(), members::rule());
    let admins_only = (members_only.clone(), admins::rule());
    let guests_too = (auth.bad_token_as_guest(), members::rule().optional());

    let ready = async move || match verifier.warm_up().await {
        Ok(()) => StatusCode::OK,
        Err(_) => StatusCode::SERVICE_UNAVAILABLE,
    };
    let app = members::routes()
        .merge(login::routes())
        .route("/wallets/{address}/feed", get(feed::feed))
        .route_layer(members_only)
        .merge(admins::routes().route_layer(admins_only))
        .route("/", get(members::greet).route_layer(guests_too))
        // The room checks each socket itself, since the token comes after the handshake.
        .route("/rooms/{name}", get(room::enter))
        .route("/ready", get(ready));

    let origin = variable(env, "APP_ORIGIN")?;
    outer::wrap(app, origin.as_deref()).map_err(wrong_origin)
}

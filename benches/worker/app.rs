//! The example's Worker without its rule, and with an open route to compare with.

use std::hint::black_box;

use axum::{Router, routing::get};
use tower_web3auth::{IdentityClaims, Verifier, Web3AuthLayer};
use tower_web3auth_worker::App;
use worker::{Context, Env, Result, event, web_sys};

#[event(fetch)]
async fn fetch(request: web_sys::Request, env: Env, context: Context) -> Result<web_sys::Response> {
    static APP: App = App::new(app);
    APP.serve(request, env, context).await
}

fn app(verifier: Verifier, _: &Env) -> Result<Router> {
    Ok(Router::new()
        .route("/guarded", get(guarded))
        .route_layer(Web3AuthLayer::from(verifier))
        .route("/open", get(async || "ok")))
}

async fn guarded(claims: IdentityClaims) -> &'static str {
    black_box(claims.account().unwrap());
    "ok"
}

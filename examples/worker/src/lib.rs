use std::time::Duration;

use axum::{Router, http::request::Parts, routing::get};
use tower_web3auth::{
    Address, AuthError, AuthorizeLayer, EvmAddress, IdentityClaims, Owned, Verifier, Web3AuthLayer,
};
use tower_web3auth_worker::{App, timeout, unavailable};
use worker::{Context, Env, KvStore, Result, event, web_sys};

#[event(fetch)]
async fn fetch(request: web_sys::Request, env: Env, context: Context) -> Result<web_sys::Response> {
    static APP: App = App::new(app);
    APP.serve(request, env, context).await
}

// This runs for the first request, and again when a variable or a binding has changed.
fn app(verifier: Verifier, env: &Env) -> Result<Router> {
    let bans = env.kv("BANS")?;
    let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        refuse_banned(&bans, &claims).await
    });
    Ok(router(Web3AuthLayer::from(verifier), members))
}

fn router(auth: Web3AuthLayer, members: AuthorizeLayer) -> Router {
    Router::new()
        .route("/wallets/{address}/orders", get(orders))
        .route_layer((auth, members))
}

async fn orders(wallet: Owned<EvmAddress>) -> String {
    format!("the orders of {}", wallet.address())
}

// A rule's future must be `Send`, and KV's is not.
#[worker::send]
async fn refuse_banned(bans: &KvStore, claims: &IdentityClaims) -> Result<(), AuthError> {
    claims.account().ok_or_else(AuthError::forbidden)?;
    let mut keys = Vec::new();
    for wallet in claims.wallets() {
        let address = wallet.address();
        keys.push(address.to_string());
        // A Solana address in another case would be another address.
        if let Address::Evm(_) = address {
            keys.push(address.to_string().to_lowercase());
        }
    }
    // KV bills each key, and an address with no capitals has only one spelling.
    keys.dedup();
    // KV reads at most 100 keys at once.
    for keys in keys.chunks(100) {
        let found = timeout(Duration::from_secs(2), bans.get_bulk(keys).text()).await;
        if found.map_err(unavailable)?.values().any(Option::is_some) {
            return Err(AuthError::forbidden());
        }
    }
    Ok(())
}

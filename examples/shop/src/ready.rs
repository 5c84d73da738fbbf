//! The readiness probe, which says whether this instance has the keys to verify tokens.

use axum::{Router, http::StatusCode, routing::get};
use tower_web3auth::Verifier;

pub fn routes<S: Clone + Send + Sync + 'static>(verifier: Verifier) -> Router<S> {
    let probe = async move || match verifier.warm_up().await {
        Ok(()) => StatusCode::OK,
        Err(_) => StatusCode::SERVICE_UNAVAILABLE,
    };
    Router::new().route("/ready", get(probe))
}

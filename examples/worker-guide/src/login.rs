//! The login cookie, and logging out on every device.

use axum::{Extension, Router, http::header::SET_COOKIE, response::IntoResponse, routing::post};
use tower_web3auth::{AuthError, IdentityClaims, LoginCookie, TokenSource};
use worker::{D1Type, Date, Env};

use crate::{db, users};

pub fn sources() -> [TokenSource; 2] {
    [TokenSource::authorization(), LoginCookie::new().source()]
}

pub fn routes() -> Router {
    Router::new()
        .route("/login", post(log_in))
        .route("/logout-everywhere", post(log_out))
}

async fn log_in(claims: IdentityClaims) -> Result<impl IntoResponse, AuthError> {
    Ok([(SET_COOKIE, LoginCookie::new().set(&claims)?)])
}

// Without a `WHERE`, SQLite would read the `ON` as part of a join.
const LOG_OUT: &str = "
    INSERT INTO accounts (address, logged_out_at) SELECT value, ?2 FROM json_each(?1) WHERE TRUE
    ON CONFLICT (address) DO UPDATE SET logged_out_at = max(logged_out_at, ?2)";

async fn log_out(Extension(env): Extension<Env>, claims: IdentityClaims) -> Result<(), AuthError> {
    // The issuer's clock may be ahead of ours, and the caller's own token must end in any case.
    let now = (Date::now().as_millis() / 1000) as f64;
    let next_second = now.max(users::unix_seconds(claims.issued_at())) + 1.0;
    let own = users::as_json(claims.own_addresses());
    let parameters = [D1Type::Text(&own), D1Type::Real(next_second)];
    db::write(&env, LOG_OUT, &parameters).await
}

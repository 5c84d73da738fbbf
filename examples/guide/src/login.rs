use axum::{Router, http::header::SET_COOKIE, response::IntoResponse, routing::post};
use sqlx::PgPool;
use tower_web3auth::{AuthError, IdentityClaims, LoginCookie, TokenSource, Web3AuthLayer};

pub fn accept_cookie(auth: Web3AuthLayer, origin: Option<&str>) -> Result<Web3AuthLayer, String> {
    let auth = auth.token_sources([TokenSource::authorization(), LoginCookie::new().source()]);
    let Some(origin) = origin else {
        return Ok(auth);
    };
    let auth = auth.trust_origin(origin);
    auth.map_err(|error| format!("APP_ORIGIN is wrong: {error}"))
}

pub fn routes() -> Router<PgPool> {
    Router::new().route("/login", post(log_in))
}

async fn log_in(claims: IdentityClaims) -> Result<impl IntoResponse, AuthError> {
    Ok([(SET_COOKIE, LoginCookie::new().set(&claims)?)])
}

use axum::{Router, http::header::SET_COOKIE, response::IntoResponse, routing::post};
use sqlx::PgPool;
use tower_web3auth::{AuthError, IdentityClaims, LoginCookie, TokenSource};

pub fn sources() -> [TokenSource; 2] {
    [TokenSource::authorization(), LoginCookie::new().source()]
}

pub fn routes() -> Router<PgPool> {
    Router::new().route("/login", post(log_in))
}

async fn log_in(claims: IdentityClaims) -> Result<impl IntoResponse, AuthError> {
    Ok([(SET_COOKIE, LoginCookie::new().set(&claims)?)])
}

//! CORS, which goes around every route, and the route that clears the cookie.

use std::{error::Error, time::Duration};

use axum::{
    Router,
    http::{HeaderValue, header},
    routing::post,
};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer},
    csrf::CsrfLayer,
};
use tower_web3auth::LoginCookie;

/// `origin` is the front end's, such as `http://localhost:5173`. Without one, only this Worker's
/// own pages can use the API. Add every route first, since a later one is left outside.
pub fn wrap(app: Router, origin: Option<&str>) -> Result<Router, Box<dyn Error>> {
    let origin = origin.map(as_browsers_send_it);

    // This asks for no login, so that a banned or expired user can clear the cookie too. So no
    // `Web3AuthLayer` checks its origin, and without `CsrfLayer` any page could log the user out.
    let log_out = post([(header::SET_COOKIE, LoginCookie::new().clear())]);
    let mut csrf = CsrfLayer::new();
    if let Some(origin) = &origin {
        csrf = csrf.add_trusted_origin(origin)?;
    }

    let origin = origin.map(HeaderValue::try_from).transpose()?;
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::list(origin))
        .allow_credentials(true)
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([header::RETRY_AFTER])
        .max_age(Duration::from_secs(600));
    Ok(app.route("/logout", log_out.layer(csrf)).layer(cors))
}

/// `trust_origin` accepts an origin as people type it, but tower-http compares byte for byte.
fn as_browsers_send_it(origin: &str) -> String {
    let origin = origin.trim().trim_end_matches('/').to_lowercase();
    let is_https = origin.starts_with("https:");
    let without_default_port = origin.strip_suffix(if is_https { ":443" } else { ":80" });
    without_default_port.unwrap_or(&origin).to_owned()
}

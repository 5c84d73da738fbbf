//! The layers that go around every route: the request log and CORS.

use std::{error::Error, time::Duration};

use axum::{
    Router,
    extract::{MatchedPath, Request},
    http::{HeaderName, HeaderValue, header},
    response::Response,
    routing::{MethodRouter, post},
};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer},
    csrf::CsrfLayer,
    sensitive_headers::SetSensitiveHeadersLayer,
    trace::TraceLayer,
};
use tower_web3auth::{AuthError, LoginCookie};
use tracing::Span;

/// `origin` is the front end's, such as `http://localhost:5173`, as it was given to `trust_origin`.
/// Without one, only this server's own pages can use the API. Add every route first, since a later
/// one is left outside.
pub fn wrap(app: Router, origin: Option<&str>) -> Result<Router, Box<dyn Error + Send + Sync>> {
    let origin = origin.map(as_browsers_send_it);
    let app = app.route("/logout", log_out(origin.as_deref())?);

    let origin = origin.map(HeaderValue::try_from).transpose()?;
    let readable = ["grpc-status", "grpc-message", "retry-after"];
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::list(origin))
        // This lets the page send and store the cookie.
        .allow_credentials(true)
        // That origin may use any method and header, which covers gRPC-Web and Connect.
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(readable.map(HeaderName::from_static))
        .max_age(Duration::from_secs(600));

    // These print as "Sensitive". If you read tokens from another header, add it here.
    let secrets = SetSensitiveHeadersLayer::new([
        header::AUTHORIZATION,
        header::COOKIE,
        header::SET_COOKIE,
        header::SEC_WEBSOCKET_PROTOCOL,
        header::REFERER,
    ]);
    let log = TraceLayer::new_for_http()
        .make_span_with(span)
        .on_request(log_request)
        .on_response(log_response);

    // A request meets the layers of a tuple from left to right.
    Ok(app.layer((secrets, log, cors)))
}

/// It asks for no login, so that a banned or expired user can clear the cookie too. `Web3AuthLayer`
/// therefore does not check where the request comes from, and without `CsrfLayer` any page could log
/// the user out.
fn log_out(origin: Option<&str>) -> Result<MethodRouter, Box<dyn Error + Send + Sync>> {
    let mut csrf = CsrfLayer::new();
    if let Some(origin) = origin {
        csrf = csrf.add_trusted_origin(origin)?;
    }
    Ok(post([(header::SET_COOKIE, LoginCookie::new().clear())]).layer(csrf))
}

/// `trust_origin` accepts an origin as people type it, but tower-http compares byte for byte.
fn as_browsers_send_it(origin: &str) -> String {
    let origin = origin.trim().trim_end_matches('/').to_lowercase();
    let is_https = origin.starts_with("https:");
    let without_default_port = origin.strip_suffix(if is_https { ":443" } else { ":80" });
    without_default_port.unwrap_or(&origin).to_owned()
}

/// Names the route and not the URL, whose path may hold an address and whose query a token.
fn span(request: &Request) -> Span {
    let route = request.extensions().get().map(MatchedPath::as_str);
    tracing::info_span!("request", method = %request.method(), route)
}

fn log_request(request: &Request, _: &Span) {
    tracing::debug!(headers = ?request.headers(), "received");
}

fn log_response(response: &Response, latency: Duration, _: &Span) {
    let status = response.status().as_u16();
    let refusal = response.extensions().get().map(AuthError::code);
    tracing::info!(status, refusal, ?latency, "answered");
}

//! The layers that go around every route: the request log, CORS, and the CSRF check.

use std::{error::Error, time::Duration};

use axum::{
    Router,
    extract::{MatchedPath, Request},
    http::{HeaderName, HeaderValue, header},
    response::Response,
    routing::post,
};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer, preflight_request_headers},
    csrf::CsrfLayer,
    sensitive_headers::SetSensitiveHeadersLayer,
    trace::TraceLayer,
};
use tower_web3auth::{AuthError, LoginCookie};
use tracing::Span;

/// `origin` is the front end's, such as `http://localhost:5173`. Without one, only this server's
/// own pages can use the API. Add every route first, since a later one is left outside.
pub fn wrap(app: Router, origin: Option<&str>) -> Result<Router, Box<dyn Error + Send + Sync>> {
    let mut csrf = CsrfLayer::new();
    if let Some(origin) = origin {
        check_spelling(origin)?;
        csrf = csrf.add_trusted_origin(origin)?;
    }
    let origin = origin.map(HeaderValue::from_str).transpose()?;
    let readable = ["grpc-status", "grpc-message", "retry-after"];
    let mut varies_on = Vec::from_iter(preflight_request_headers());
    varies_on.push(header::AUTHORIZATION);
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::list(origin))
        .allow_credentials(true)
        // That origin may use any method and header, which covers gRPC-Web and Connect.
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(readable.map(HeaderName::from_static))
        .vary(varies_on)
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

    // It asks for no login, so that a banned or expired user can clear the cookie too.
    let log_out = post([(header::SET_COOKIE, LoginCookie::new().clear())]);
    // A request meets the layers of a tuple from left to right.
    let layers = (secrets, log, cors, csrf);
    Ok(app.route("/logout", log_out).layer(layers))
}

/// Origins are compared byte for byte, so one that no browser sends would never match.
fn check_spelling(origin: &str) -> Result<(), String> {
    let is_https = origin.starts_with("https:");
    let has_default_port = origin.ends_with(if is_https { ":443" } else { ":80" });
    if has_default_port || origin.contains(['*', '@']) || origin != origin.to_lowercase() {
        let advice = "use lower case, with no wildcard, user name or default port";
        return Err(format!("invalid origin {origin:?}: {advice}"));
    }
    Ok(())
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

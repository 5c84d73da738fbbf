//! Keeps web pages from elsewhere away from the issuer, and lets local ones read its answers.
//!
//! This stops only browsers. Any other program that reaches the port can send the headers it likes.

use std::net::IpAddr;

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse as _, Response},
};

use super::refusal;

pub async fn guard(request: Request, next: Next) -> Response {
    let asked = request.headers().clone();
    if !is_local(&asked) {
        let description = "the Host header, and the origin of a calling page, must be on loopback";
        return refusal(StatusCode::FORBIDDEN, "forbidden", description);
    }
    let mut response = match *request.method() {
        Method::OPTIONS => StatusCode::NO_CONTENT.into_response(),
        _ => next.run(request).await,
    };
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    let nosniff = HeaderValue::from_static("nosniff");
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, nosniff);
    if let Some(origin) = asked.get(header::ORIGIN) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    }
    if let Some(names) = asked.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    response
}

fn is_local(headers: &HeaderMap) -> bool {
    let text = |name: &str| Some(headers.get(name)?.to_str().unwrap_or_default());
    let page_is_local = match text("origin") {
        Some(origin) => matches!(
            origin.split_once("://"),
            Some(("http" | "https", host)) if is_loopback(host)
        ),
        // A browser sends no `Origin` for an image, a script or a frame.
        None => text("sec-fetch-site") != Some("cross-site"),
    };
    // A site that points its own name at 127.0.0.1 (DNS rebinding) shows only in `Host`.
    page_is_local && text("host").is_some_and(is_loopback)
}

fn is_loopback(host_and_port: &str) -> bool {
    let Ok(authority) = host_and_port.parse::<Authority>() else {
        return false;
    };
    let host = authority.host().to_ascii_lowercase();
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.is_loopback(),
        Err(_) => host == "localhost" || host.ends_with(".localhost"),
    }
}

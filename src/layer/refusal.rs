//! Refusals as HTTP, gRPC and Connect responses.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header, request::Parts};

use super::grpc::{self, GRPC_STATUS};
use crate::{
    error::{AuthError, WalletError, Wire},
    telemetry,
};

/// The application's `on_refusal`. It travels in a request's extensions to the access rules.
#[derive(Clone)]
pub(super) struct RefusalHook(pub(super) Arc<Respond>);

type Respond = dyn Fn(&AuthError, &Parts) -> Response<Bytes> + Send + Sync;

impl AuthError {
    /// The standard HTTP refusal, with its JSON body, its headers, and this error as an extension.
    pub fn to_response(&self) -> Response<String> {
        let mut response = http_refusal(self.wire(), self.retry_after());
        response.extensions_mut().insert(self.clone());
        response.map(String::from)
    }
}

impl WalletError {
    /// The standard HTTP refusal, with its JSON body, its headers, and an [`AuthError`] as an
    /// extension.
    pub fn to_response(&self) -> Response<String> {
        AuthError::from(self.clone()).to_response()
    }
}

/// Logs and counts the refusal too.
pub(super) fn respond(
    error: AuthError,
    request: &Parts,
    hook: Option<&RefusalHook>,
) -> Box<Response<Bytes>> {
    telemetry::refused(&error);
    // A gRPC refusal has status 200, which a proxy's `GET` for authorization would take for a yes.
    let grpc_type = request
        .headers
        .get(header::CONTENT_TYPE)
        .and_then(grpc::known_type);
    let grpc_type = grpc_type.filter(|_| request.method == Method::POST);
    let (wire, custom) = (error.wire(), hook.map(|hook| hook.0(&error, request)));
    let mut response = match grpc_type {
        Some(content_type) => custom
            .filter(|response| response.headers().contains_key(GRPC_STATUS))
            .unwrap_or_else(|| grpc_refusal(wire, content_type)),
        None => custom.unwrap_or_else(|| http_refusal(wire, error.retry_after()).map(Bytes::from)),
    };
    let no_store = HeaderValue::from_static("no-store");
    response
        .headers_mut()
        .entry(header::CACHE_CONTROL)
        .or_insert(no_store);
    // A body that the hook wrote is the application's own, and stays.
    if is_connect(request) && response.body() == wire.json {
        let members = wire.json.trim_end_matches('}');
        *response.body_mut() = format!("{members},{}}}", wire.connect_members()).into();
    }
    if request.method == Method::HEAD {
        let length = std::mem::take(response.body_mut()).len().into();
        response
            .headers_mut()
            .insert(header::CONTENT_LENGTH, length);
    }
    response.extensions_mut().insert(error);
    Box::new(response)
}

/// Connect's clients name its version in a header, or in the query of a `GET`.
fn is_connect(request: &Parts) -> bool {
    let mut query = request.uri.query().unwrap_or_default().split('&');
    request.headers.contains_key("connect-protocol-version")
        || request.method == Method::GET && query.any(|pair| pair == "connect=v1")
}

fn http_refusal(wire: &Wire, retry_after: Option<Duration>) -> Response<&'static str> {
    let mut response = Response::new(wire.json);
    *response.status_mut() = wire.status;
    let headers = response.headers_mut();
    let json = HeaderValue::from_static("application/json");
    headers.insert(header::CONTENT_TYPE, json);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some(challenge) = wire.challenge {
        let challenge = HeaderValue::from_static(challenge);
        headers.insert(header::WWW_AUTHENTICATE, challenge);
    }
    if let Some(pause) = retry_after {
        headers.insert(header::RETRY_AFTER, pause.as_secs().into());
    }
    response
}

/// Trailers-only: with the body already ended, the server sends one HEADERS frame that closes the
/// stream. gRPC-Web reads the same headers.
fn grpc_refusal(wire: &Wire, content_type: &'static str) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    grpc::insert_status(headers, wire);
    response
}

//! Refusals as HTTP and gRPC responses.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, header, request::Parts};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::error::{AuthError, WalletError, Wire};

const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const GRPC_MESSAGE_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

const GRPC_CONTENT_TYPES: [&str; 9] = [
    "application/grpc+proto",
    "application/grpc+json",
    "application/grpc",
    "application/grpc-web+proto",
    "application/grpc-web+json",
    "application/grpc-web",
    "application/grpc-web-text+proto",
    "application/grpc-web-text+json",
    "application/grpc-web-text",
];

pub(super) type RefusalHook = Arc<dyn Fn(&AuthError, &Parts) -> Response<Bytes> + Send + Sync>;

impl AuthError {
    /// The standard HTTP refusal, with its JSON body and headers.
    pub fn to_response(&self) -> Response<String> {
        http_refusal(self.wire(), self.retry_after()).map(String::from)
    }
}

impl WalletError {
    /// The standard HTTP refusal, with its JSON body and headers.
    pub fn to_response(&self) -> Response<String> {
        http_refusal(self.wire(), None).map(String::from)
    }
}

pub(super) fn respond(
    error: AuthError,
    request: &Parts,
    hook: Option<&RefusalHook>,
) -> Response<Bytes> {
    let custom = hook.map(|hook| hook(&error, request));
    let mut response = match grpc_content_type(request) {
        Some(content_type) => custom
            .filter(|response| response.headers().contains_key(GRPC_STATUS))
            .unwrap_or_else(|| grpc_refusal(error.wire(), content_type)),
        None => custom
            .unwrap_or_else(|| http_refusal(error.wire(), error.retry_after()).map(Bytes::from)),
    };
    if request.method == Method::HEAD {
        let length = std::mem::take(response.body_mut()).len().into();
        response
            .headers_mut()
            .insert(header::CONTENT_LENGTH, length);
    }
    response.extensions_mut().insert(error);
    response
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
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(GRPC_STATUS, wire.grpc_status.into());
    let message = utf8_percent_encode(wire.grpc_message, GRPC_MESSAGE_ESCAPES).to_string();
    if let Ok(message) = HeaderValue::try_from(message) {
        headers.insert(GRPC_MESSAGE, message);
    }
    response
}

/// The type to answer with, if the request is gRPC or gRPC-Web. An unknown codec is left off.
fn grpc_content_type(request: &Parts) -> Option<&'static str> {
    // The reply has status 200, which a proxy's `GET` for authorization would take for a yes.
    if request.method != Method::POST {
        return None;
    }
    let sent = request.headers.get(header::CONTENT_TYPE)?.as_bytes();
    GRPC_CONTENT_TYPES.into_iter().find(|known| {
        sent.split_at_checked(known.len())
            .is_some_and(|(start, rest)| {
                start.eq_ignore_ascii_case(known.as_bytes())
                    && matches!(rest, [] | [b'+' | b';' | b' ', ..])
            })
    })
}

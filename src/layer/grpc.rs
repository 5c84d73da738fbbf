//! What the layer knows of gRPC's headers and statuses.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tonic::{Code, Status};

use crate::error::{AuthError, Wire};

pub(super) const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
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

/// The content type, if it is gRPC's or gRPC-Web's. An unknown codec is left off.
pub(super) fn known_type(content_type: &HeaderValue) -> Option<&'static str> {
    let sent = content_type.as_bytes();
    // Spares nearly every other type the search.
    sent.get("application/".len())
        .filter(|first| first.eq_ignore_ascii_case(&b'g'))?;
    GRPC_CONTENT_TYPES.into_iter().find(|known| {
        sent.split_at_checked(known.len())
            .is_some_and(|(start, rest)| {
                start.eq_ignore_ascii_case(known.as_bytes())
                    && matches!(rest, [] | [b'+' | b';' | b' ', ..])
            })
    })
}

pub(super) fn insert_status(headers: &mut HeaderMap, wire: &Wire) {
    headers.insert(GRPC_STATUS, wire.grpc_status.into());
    let message = utf8_percent_encode(wire.grpc_message, GRPC_MESSAGE_ESCAPES).to_string();
    if let Ok(message) = HeaderValue::try_from(message) {
        headers.insert(GRPC_MESSAGE, message);
    }
}

pub(crate) fn status_of(error: AuthError) -> Status {
    let wire = error.wire();
    let mut status = Status::new(Code::from_i32(wire.grpc_status.into()), wire.grpc_message);
    status.set_source(Arc::new(error));
    status
}

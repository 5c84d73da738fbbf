//! Tells a response's streaming protocol from its headers.

use std::time::Duration;

use http::{HeaderMap, header};

use super::{
    envelopes::{Envelopes, Protocol},
    events::Events,
    framing::{Framing, Position},
    multipart::Multipart,
    web_text::WebText,
};
use crate::layer::grpc::{self, GRPC_STATUS};

pub(super) fn framing_of(headers: &HeaderMap) -> Option<Box<dyn Framing>> {
    let content_type = String::from_utf8_lossy(headers.get(header::CONTENT_TYPE)?.as_bytes());
    // A gRPC status among the headers is the whole reply.
    if headers.contains_key(header::CONTENT_LENGTH) || headers.contains_key(GRPC_STATUS) {
        return None;
    }
    let (essence, parameters) = content_type.split_once(';').unwrap_or((&content_type, ""));
    let family = essence.split('+').next()?.trim();
    let is = |name: &str| family.eq_ignore_ascii_case(name);
    let (framing, may_be_unary): (Option<Box<dyn Framing>>, _) = match grpc::content_type(headers) {
        Some(name) if name.contains("-web-text") => (Some(Box::new(WebText::new())), true),
        Some(name) if name.contains("-web") => {
            (Some(Box::new(Envelopes::new(Protocol::GrpcWeb))), true)
        }
        Some(_) => (Some(Box::new(Envelopes::new(Protocol::Grpc))), true),
        None if is("application/connect") => {
            (Some(Box::new(Envelopes::new(Protocol::Connect))), true)
        }
        None if is("text/event-stream") => (Some(Box::new(Events::default())), false),
        None if is("multipart/mixed") => {
            (Multipart::new(parameters).map(|m| Box::new(m) as _), false)
        }
        None => return None,
    };
    let mut codings = headers.get_all(header::CONTENT_ENCODING).iter();
    let is_plain = codings.all(|coding| coding.as_bytes().eq_ignore_ascii_case(b"identity"));
    let readable = framing.filter(|_| is_plain);
    Some(readable.unwrap_or_else(|| Box::new(Opaque { may_be_unary })))
}

/// A stream whose messages cannot be told apart, as when it is compressed.
struct Opaque {
    may_be_unary: bool,
}

impl Framing for Opaque {
    fn advance(&mut self, bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn position(&self) -> Position {
        Position::InMessage
    }

    fn begins_message(&self, _: u8) -> bool {
        false
    }

    fn time_to_finish(&self) -> Duration {
        Duration::from_secs(self.may_be_unary.into())
    }
}

//! Tells a response's streaming protocol from its headers.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, header};

use super::{
    envelopes::{Envelopes, Protocol},
    events::Events,
    framing::{Framing, Position},
    multipart::Multipart,
    web_text::WebText,
};
use crate::layer::grpc::{self, GRPC_STATUS};

pub(super) fn framing_of(headers: &HeaderMap) -> Option<Box<dyn Framing>> {
    // A gRPC status among the headers is the whole reply.
    if headers.contains_key(header::CONTENT_LENGTH) || headers.contains_key(GRPC_STATUS) {
        return None;
    }
    let (framing, may_be_unary) = match grpc::content_type(headers) {
        Some(name) => (Some(framing_of_grpc(name)), true),
        None => framing_of_other(headers.get(header::CONTENT_TYPE)?)?,
    };
    let mut codings = headers.get_all(header::CONTENT_ENCODING).iter();
    let is_plain = codings.all(|coding| coding.as_bytes().eq_ignore_ascii_case(b"identity"));
    let readable = framing.filter(|_| is_plain);
    Some(readable.unwrap_or_else(|| Box::new(Opaque { may_be_unary })))
}

fn framing_of_grpc(content_type: &str) -> Box<dyn Framing> {
    match content_type.strip_prefix("application/grpc-web") {
        Some(rest) if rest.starts_with("-text") => Box::new(WebText::new()),
        Some(_) => Box::new(Envelopes::new(Protocol::GrpcWeb)),
        None => Box::new(Envelopes::new(Protocol::Grpc)),
    }
}

/// For a stream: its framing if that can be read, and whether it may be a unary reply.
fn framing_of_other(content_type: &HeaderValue) -> Option<(Option<Box<dyn Framing>>, bool)> {
    let content_type = String::from_utf8_lossy(content_type.as_bytes());
    let (essence, parameters) = content_type.split_once(';').unwrap_or((&content_type, ""));
    let family = essence.split('+').next()?.trim();
    let is = |name: &str| family.eq_ignore_ascii_case(name);
    if is("application/connect") {
        Some((Some(Box::new(Envelopes::new(Protocol::Connect))), true))
    } else if is("text/event-stream") {
        Some((Some(Box::new(Events::default())), false))
    } else if is("multipart/mixed") {
        Some((Multipart::new(parameters).map(|m| Box::new(m) as _), false))
    } else {
        None
    }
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

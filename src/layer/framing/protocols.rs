//! Tells a body's streaming protocol from its headers.

use std::time::Duration;

use http::HeaderValue;

use super::{
    Framing, Position, SILENCE,
    envelopes::{Envelopes, Protocol},
    events::Events,
    multipart::Multipart,
    web_text::WebText,
};
use crate::layer::grpc;

/// `None` unless a response of this type is a stream of messages. `is_plain` means not compressed.
pub(in crate::layer) fn of_response(
    content_type: &HeaderValue,
    is_plain: bool,
) -> Option<Box<dyn Framing>> {
    let (framing, may_be_unary) = framing_of(content_type)?;
    let readable = framing.filter(|_| is_plain);
    Some(readable.unwrap_or_else(|| Box::new(Opaque { may_be_unary })))
}

/// `None` unless a request of this type is a call of gRPC, gRPC-Web or Connect, and so may be a stream.
pub(in crate::layer) fn of_request(content_type: &HeaderValue) -> Option<Box<dyn Framing>> {
    let (framing, may_be_unary) = framing_of(content_type)?;
    framing.filter(|_| may_be_unary)
}

fn framing_of_grpc(content_type: &str) -> Box<dyn Framing> {
    match content_type.strip_prefix("application/grpc-web") {
        Some(rest) if rest.starts_with("-text") => Box::new(WebText::new()),
        Some(_) => Box::new(Envelopes::new(Protocol::GrpcWeb)),
        None => Box::new(Envelopes::new(Protocol::Grpc)),
    }
}

/// For a stream: its framing if that can be read, and whether it may be a unary reply.
fn framing_of(content_type: &HeaderValue) -> Option<(Option<Box<dyn Framing>>, bool)> {
    if let Some(name) = grpc::known_type(content_type) {
        return Some((Some(framing_of_grpc(name)), true));
    }
    let content_type = content_type.as_bytes();
    let after = |family: &str| {
        let (start, rest) = content_type.split_at_checked(family.len())?;
        let is_whole = matches!(rest, [] | [b'+' | b';' | b' ' | b'\t', ..]);
        (is_whole && start.eq_ignore_ascii_case(family.as_bytes())).then_some(rest)
    };
    if after("application/connect").is_some() {
        Some((Some(Box::new(Envelopes::new(Protocol::Connect))), true))
    } else if after("text/event-stream").is_some() {
        Some((Some(Box::new(Events::default())), false))
    } else if let Some(parameters) = after("multipart/mixed") {
        let multipart = Multipart::new(&String::from_utf8_lossy(parameters));
        Some((multipart.map(|m| Box::new(m) as _), false))
    } else {
        None
    }
}

/// A body whose messages cannot be told apart: a download, or a stream that is compressed.
#[derive(Default)]
pub(in crate::layer) struct Opaque {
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

    fn time_to_finish(&self) -> Option<Duration> {
        Some(SILENCE * self.may_be_unary.into())
    }
}

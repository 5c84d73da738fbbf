//! The messages of gRPC, gRPC-Web and Connect.
//!
//! Each has a prefix: a byte of flags, and its length in four bytes. gRPC-Web and Connect send
//! their status as a last such message, which a flag marks.

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::{Framing, Position};
use crate::{error::Wire, layer::grpc};

const PREFIX_BYTES: u8 = 5;

pub(super) struct Envelopes {
    protocol: Protocol,
    /// How much of the current message's prefix has been read. Zero between messages.
    prefix_read: u8,
    bytes_left: u32,
    messages_begun: u64,
    has_own_status: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Protocol {
    Grpc,
    GrpcWeb,
    Connect,
}

impl Envelopes {
    pub(super) fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            prefix_read: 0,
            bytes_left: 0,
            messages_begun: 0,
            has_own_status: false,
        }
    }

    fn status_flag(&self) -> u8 {
        match self.protocol {
            Protocol::Grpc => 0,
            Protocol::GrpcWeb => 0x80,
            Protocol::Connect => 0x02,
        }
    }
}

impl Framing for Envelopes {
    fn advance(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 1;
        match self.prefix_read {
            0 => {
                self.has_own_status |= bytes[0] & self.status_flag() != 0;
                self.messages_begun += 1;
            }
            PREFIX_BYTES => {
                taken = bytes.len().min(self.bytes_left as usize);
                self.bytes_left -= taken as u32;
            }
            _ => self.bytes_left = (self.bytes_left << 8) + u32::from(bytes[0]),
        }
        self.prefix_read = match (self.prefix_read + 1).min(PREFIX_BYTES) {
            PREFIX_BYTES if self.bytes_left == 0 => 0,
            read => read,
        };
        taken
    }

    /// On the wire a unary reply is a stream of one message.
    fn position(&self) -> Position {
        match (self.prefix_read, self.messages_begun) {
            (0, 0 | 1) => Position::MaybeComplete,
            (0, _) => Position::BetweenMessages,
            _ => Position::InMessage,
        }
    }

    fn begins_message(&self, flags: u8) -> bool {
        let is_own_status = flags & self.status_flag() != 0 && !self.has_own_status;
        self.prefix_read == 0 && self.messages_begun > 0 && !is_own_status
    }

    fn farewell(&self, why: &Wire) -> Option<Frame<Bytes>> {
        if self.has_own_status {
            return None;
        }
        let mut trailers = HeaderMap::new();
        grpc::insert_status(&mut trailers, why);
        let status = match self.protocol {
            Protocol::Grpc => return Some(Frame::trailers(trailers)),
            Protocol::GrpcWeb => {
                let lines = trailers.iter();
                let parts = lines.flat_map(|(name, value)| {
                    [name.as_ref(), &b":"[..], value.as_bytes(), b"\r\n"]
                });
                parts.collect::<Vec<&[u8]>>().concat()
            }
            Protocol::Connect => format!(r#"{{"error":{{{}}}}}"#, why.connect_members()).into(),
        };
        let length = (status.len() as u32).to_be_bytes();
        let message = [&[self.status_flag()][..], &length, &status].concat();
        Some(Frame::data(message.into()))
    }
}

//! gRPC-Web's text form: its messages in base64, which may or may not be padded between them.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http_body::Frame;

use super::{
    Framing, Position,
    envelopes::{Envelopes, Protocol},
};
use crate::error::Wire;

/// It decodes one digit at a time, since a message may end inside a group of four.
pub(super) struct WebText {
    decoded: Envelopes,
    /// The bits that do not yet make a byte, and how many they are.
    bits: u16,
    bit_count: u8,
    /// The digits and padding of the current group.
    group_length: usize,
}

impl WebText {
    pub(super) fn new() -> Self {
        Self {
            decoded: Envelopes::new(Protocol::GrpcWeb),
            bits: 0,
            bit_count: 0,
            group_length: 0,
        }
    }

    /// Whether the bits left over could be mere filling, and so the group can be padded here.
    fn can_pad(&self) -> bool {
        self.bits == 0 && self.bit_count < 6
    }
}

impl Framing for WebText {
    fn advance(&mut self, bytes: &[u8]) -> usize {
        match digit_value(bytes[0]) {
            Some(value) => {
                (self.bits, self.bit_count) = ((self.bits << 6) + value, self.bit_count + 6)
            }
            None if bytes[0] == b'=' => (self.bits, self.bit_count) = (0, 0),
            None => return 1,
        }
        self.group_length = (self.group_length + 1) % 4;
        if self.bit_count >= 8 {
            self.bit_count -= 8;
            self.decoded.advance(&[(self.bits >> self.bit_count) as u8]);
            self.bits &= (1 << self.bit_count) - 1;
        }
        1
    }

    fn position(&self) -> Position {
        if self.can_pad() {
            self.decoded.position()
        } else {
            Position::InMessage
        }
    }

    fn begins_message(&self, next: u8) -> bool {
        // Only the highest flag matters, and it is among any bits that are left over.
        let flags = |value: u16| {
            if self.bit_count == 0 {
                (value << 2) as u8
            } else {
                0
            }
        };
        self.can_pad()
            && digit_value(next).is_some_and(|value| self.decoded.begins_message(flags(value)))
    }

    fn farewell(&self, why: &Wire) -> Option<Frame<Bytes>> {
        let status = self.decoded.farewell(why)?.into_data().ok()?;
        let padding = "=".repeat((4 - self.group_length) % 4);
        Some(Frame::data((padding + &STANDARD.encode(status)).into()))
    }
}

fn digit_value(digit: u8) -> Option<u16> {
    let value = match digit {
        b'A'..=b'Z' => digit - b'A',
        b'a'..=b'z' => digit - b'a' + 26,
        b'0'..=b'9' => digit - b'0' + 52,
        b'+' => 62,
        b'/' => 63,
        _ => return None,
    };
    Some(value.into())
}

//! Follows where the messages of a gRPC or gRPC-Web body begin and end.
//!
//! Each message has a prefix: a byte of flags, and its length in four bytes. gRPC-Web sends its
//! trailers as a last such message, and its text form puts all of that into base64.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use crate::{error::EXPIRED_TOKEN, layer::grpc};

const PREFIX_BYTES: u8 = 5;
const TRAILERS_FLAG: u8 = 0x80;

pub(super) struct Framing {
    form: Form,
    position: Position,
    /// How many messages have begun, whether or not they were passed on.
    messages: u64,
}

enum Form {
    Grpc,
    Web,
    /// With the digits that do not yet make a group of four.
    WebText(Vec<u8>),
}

#[derive(Clone, Copy, PartialEq)]
enum Position {
    BetweenMessages,
    InPrefix {
        read: u8,
        length: u32,
    },
    InMessage {
        left: u32,
    },
    /// The body is ending by itself.
    InTrailers,
    /// Something was held back or was unreadable, so nothing more may follow.
    Stopped,
}

impl Framing {
    pub(super) fn new(content_type: &str) -> Self {
        let form = if content_type.starts_with("application/grpc-web-text") {
            Form::WebText(Vec::new())
        } else if content_type.starts_with("application/grpc-web") {
            Form::Web
        } else {
            Form::Grpc
        };
        Self {
            form,
            position: Position::BetweenMessages,
            messages: 0,
        }
    }

    pub(super) fn messages(&self) -> u64 {
        self.messages
    }

    pub(super) fn is_between_messages(&self) -> bool {
        self.position == Position::BetweenMessages
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.position == Position::Stopped
    }

    /// The part of `data` that may be sent. After expiry, no message but the first may begin.
    pub(super) fn pass(&mut self, mut data: Bytes, has_expired: bool) -> Bytes {
        let Form::WebText(digits) = &mut self.form else {
            data.truncate(self.advance(&data, has_expired));
            return data;
        };
        digits.extend_from_slice(&data);
        // Padding may follow any group, so each is decoded alone.
        let (groups, rest) = digits.as_chunks::<4>();
        let mut bytes = Vec::with_capacity(digits.len());
        let mut groups = groups.iter();
        let is_base64 = groups.all(|group| STANDARD.decode_vec(group, &mut bytes).is_ok());
        *digits = rest.to_vec();
        if !is_base64 {
            self.position = Position::Stopped;
        }
        bytes.truncate(self.advance(&bytes, has_expired));
        STANDARD.encode(bytes).into()
    }

    /// The trailers that say `expired_token`, in this body's form.
    pub(super) fn farewell(&self) -> Frame<Bytes> {
        let mut trailers = HeaderMap::new();
        grpc::insert_status(&mut trailers, &EXPIRED_TOKEN);
        let lines = trailers.iter();
        let lines = lines
            .flat_map(|(name, value)| [name.as_str().as_bytes(), b":", value.as_bytes(), b"\r\n"]);
        let block = lines.collect::<Vec<&[u8]>>().concat();
        let length = (block.len() as u32).to_be_bytes();
        let message = [&[TRAILERS_FLAG][..], &length, &block].concat();
        match self.form {
            Form::Grpc => Frame::trailers(trailers),
            Form::Web => Frame::data(message.into()),
            Form::WebText(_) => Frame::data(STANDARD.encode(message).into()),
        }
    }

    /// Returns how many of `bytes` may be sent.
    fn advance(&mut self, bytes: &[u8], has_expired: bool) -> usize {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            let mut taken = 1;
            self.position = match self.position {
                Position::Stopped => return at,
                Position::InTrailers => return bytes.len(),
                Position::BetweenMessages => self.begin_message(byte, has_expired),
                Position::InPrefix { read, length } => {
                    let (read, length) = (read + 1, (length << 8) + u32::from(byte));
                    match read {
                        PREFIX_BYTES => Position::with_left(length),
                        _ => Position::InPrefix { read, length },
                    }
                }
                Position::InMessage { left } => {
                    taken = (bytes.len() - at).min(left as usize);
                    Position::with_left(left - taken as u32)
                }
            };
            if self.position != Position::Stopped {
                at += taken;
            }
        }
        at
    }

    fn begin_message(&mut self, flags: u8, has_expired: bool) -> Position {
        if flags & TRAILERS_FLAG != 0 && !matches!(self.form, Form::Grpc) {
            return Position::InTrailers;
        }
        self.messages += 1;
        if has_expired && self.messages > 1 {
            return Position::Stopped;
        }
        Position::InPrefix { read: 1, length: 0 }
    }
}

impl Position {
    fn with_left(left: u32) -> Self {
        match left {
            0 => Self::BetweenMessages,
            left => Self::InMessage { left },
        }
    }
}

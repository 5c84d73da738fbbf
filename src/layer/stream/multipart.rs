//! `multipart/mixed` (RFC 2046), in which GraphQL servers send subscriptions.
//!
//! Only the next delimiter shows that a part is whole, and some servers hold that back until they
//! have another part. So a part that falls silent where a JSON text could end may be complete.

use bytes::Bytes;
use http_body::Frame;

use super::framing::{Framing, Position};
use crate::error::Wire;

const LINE_BREAK: &[u8] = b"\r\n";
const EMPTY_LINE: &[u8] = b"\r\n\r\n";

pub(super) struct Multipart {
    /// A line break, two hyphens and the boundary.
    delimiter: Vec<u8>,
    /// How much of the delimiter the last bytes were.
    matched: usize,
    section: Section,
}

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Preamble,
    AfterDelimiter,
    /// With how much of an empty line the last bytes were.
    Headers {
        matched: usize,
        has_text: bool,
    },
    Content {
        may_be_whole: bool,
    },
    /// With how many of the two hyphens and the line break that close the body have come.
    Closing(u8),
}

impl Multipart {
    /// `None` if the content type's `parameters` name no boundary.
    pub(super) fn new(parameters: &str) -> Option<Self> {
        let mut pairs = parameters
            .split(';')
            .filter_map(|pair| pair.split_once('='));
        let (_, boundary) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("boundary"))?;
        Some(Self {
            delimiter: format!("\r\n--{}", boundary.trim().trim_matches('"')).into_bytes(),
            // The first delimiter needs no line break before it.
            matched: LINE_BREAK.len(),
            section: Section::Preamble,
        })
    }
}

impl Framing for Multipart {
    fn advance(&mut self, bytes: &[u8]) -> usize {
        let byte = bytes[0];
        let next_match = |pattern: &[u8], matched: usize| match pattern.get(matched) {
            Some(&expected) if expected == byte => matched + 1,
            _ => usize::from(byte == b'\r'),
        };
        self.matched = next_match(&self.delimiter, self.matched);
        self.section = match self.section {
            Section::Closing(read) => Section::Closing(read.saturating_add(1)),
            _ if self.matched == self.delimiter.len() => Section::AfterDelimiter,
            Section::Preamble => Section::Preamble,
            Section::AfterDelimiter if byte == b'-' => Section::Closing(1),
            Section::AfterDelimiter => Section::Headers {
                matched: next_match(EMPTY_LINE, 0),
                has_text: false,
            },
            Section::Headers { matched, has_text } => match next_match(EMPTY_LINE, matched) {
                matched if matched == EMPTY_LINE.len() => Section::Content {
                    may_be_whole: false,
                },
                matched => Section::Headers {
                    matched,
                    has_text: has_text || !byte.is_ascii_whitespace(),
                },
            },
            Section::Content { .. } => Section::Content {
                may_be_whole: self.matched > 0 || matches!(byte, b'}' | b'\n'),
            },
        };
        1
    }

    fn position(&self) -> Position {
        match self.section {
            Section::Preamble
            | Section::AfterDelimiter
            | Section::Headers {
                matched: 2,
                has_text: false,
            }
            | Section::Closing(4..) => Position::BetweenMessages,
            Section::Content { may_be_whole: true } | Section::Closing(2..) => {
                Position::MaybeComplete
            }
            _ => Position::InMessage,
        }
    }

    fn begins_message(&self, next: u8) -> bool {
        let closes = self.section == Section::AfterDelimiter && next == b'-';
        self.position() == Position::BetweenMessages && !closes
    }

    fn farewell(&self, _: &Wire) -> Option<Frame<Bytes>> {
        let rest_of_delimiter = match self.section {
            Section::Closing(_) => return None,
            // That line break belongs to the delimiter before it, so an empty part follows.
            Section::Headers { .. } => &self.delimiter[..],
            _ => &self.delimiter[self.matched..],
        };
        Some(Frame::data([rest_of_delimiter, b"--\r\n"].concat().into()))
    }
}

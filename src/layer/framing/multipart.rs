//! `multipart/mixed` (RFC 2046), in which GraphQL servers send subscriptions and deferred results.
//!
//! Only the next delimiter shows that a part is whole, and some servers hold that back until they
//! have another part. So a part that falls silent where a JSON text could end may be complete. Other
//! servers send the next part's headers early, so a part counts as begun only from its content.

use bytes::Bytes;
use http_body::Frame;

use super::{Framing, Position};
use crate::error::Wire;

const LINE_BREAK: &[u8] = b"\r\n";
const EMPTY_LINE: &[u8] = b"\r\n\r\n";
const JSON_HEADERS: &[u8] = b"\r\ncontent-type: application/json\r\n\r\n";

pub(super) struct Multipart {
    /// A line break, two hyphens and the boundary.
    delimiter: Vec<u8>,
    /// How much of the delimiter the last bytes were.
    matched: usize,
    section: Section,
    /// The JSON member that marks an error as this reply's last part. `None` unless it is GraphQL.
    final_member: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Preamble,
    AfterDelimiter,
    /// With how much of an empty line the last bytes were. After all of it, the content is next.
    Headers(usize),
    Content {
        may_be_whole: bool,
    },
    /// With how many of the two hyphens and the line break that close the body have come.
    Closing(u8),
}

impl Multipart {
    /// `None` if the content type's `parameters` name no boundary.
    pub(super) fn new(parameters: &str) -> Option<Self> {
        let pairs = parameters.split(';').filter_map(|p| p.split_once('='));
        let value_of = |wanted| {
            let mut pairs = pairs.clone();
            let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
            Some(value.trim().trim_matches('"'))
        };
        let boundary = value_of("boundary")?;
        let defer_spec = value_of("deferSpec").or(value_of("incrementalSpec"));
        // async-graphql and Yoga name no specification, and are known by their boundaries.
        let final_member = match (value_of("subscriptionSpec"), defer_spec, boundary) {
            (Some(_), ..) | (_, None, "graphql") => Some(r#""payload":null"#),
            (_, Some(_), _) | (.., "-") => Some(r#""hasNext":false"#),
            _ => None,
        };
        Some(Self {
            delimiter: format!("\r\n--{boundary}").into_bytes(),
            // The first delimiter needs no line break before it.
            matched: LINE_BREAK.len(),
            section: Section::Preamble,
            final_member,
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
            Section::AfterDelimiter => Section::Headers(next_match(EMPTY_LINE, 0)),
            Section::Headers(matched @ ..4) => Section::Headers(next_match(EMPTY_LINE, matched)),
            Section::Headers(_) | Section::Content { .. } => Section::Content {
                may_be_whole: self.matched > 0 || matches!(byte, b'}' | b'\n'),
            },
        };
        1
    }

    fn position(&self) -> Position {
        match self.section {
            Section::Preamble
            | Section::AfterDelimiter
            | Section::Headers(2 | 4)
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

    /// Any reply but GraphQL's has no form for errors, and is left unclosed so as not to look whole.
    fn farewell(&self, why: &Wire) -> Option<Frame<Bytes>> {
        let opening = [&self.delimiter, JSON_HEADERS].concat();
        let already_sent = match self.section {
            Section::Closing(_) => return None,
            Section::Headers(4) => opening.len(),
            Section::Headers(_) => self.delimiter.len() + LINE_BREAK.len(),
            _ => self.matched,
        };
        let (member, code, message) = (self.final_member?, why.code, why.message);
        let error = format!(r#"{{"message":"{message}","extensions":{{"code":"{code}"}}}}"#);
        let json = format!(r#"{{{member},"errors":[{error}]}}"#);
        let part = [&opening[already_sent..], json.as_bytes()].concat();
        let closed = [&part, &self.delimiter, &b"--\r\n"[..]].concat();
        Some(Frame::data(closed.into()))
    }
}

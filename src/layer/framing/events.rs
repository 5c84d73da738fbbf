//! Server-sent events, each of which ends with an empty line.
//!
//! An event counts as begun only from its first `data` field, since a server may send any other line
//! long before it has an event. `EventSource` drops an `id` that no empty line follows, so when it
//! reconnects, it still asks for the event that it missed. `fetch-event-source` keeps an `id` as soon
//! as it has read the line, and misses that event unless the server sends the `id` after the `data`.

use super::{Framing, Position};

/// Only the stream's first line may have the byte-order mark.
const DATA_FIELD: &[u8] = "\u{feff}data:".as_bytes();
const LINE_START: usize = '\u{feff}'.len_utf8();

#[derive(Default)]
pub(super) struct Events {
    is_in_event: bool,
    /// How much of `DATA_FIELD` the line has been so far, or all of it if no more can match.
    matched: usize,
    /// A line feed that follows belongs to the same line break.
    is_after_return: bool,
}

impl Framing for Events {
    fn advance(&mut self, bytes: &[u8]) -> usize {
        let is_break = |byte: &u8| matches!(byte, b'\r' | b'\n');
        if self.matched == 0 && bytes[0] != DATA_FIELD[0] {
            self.matched = LINE_START;
        }
        let (expected, mut taken) = (&DATA_FIELD[self.matched..], 1);
        // A line break ends a field's name as a colon does.
        self.is_in_event |= expected == b":" && (bytes[0] == b':' || is_break(&bytes[0]));
        match bytes[0] {
            b'\n' if self.is_after_return => {}
            b'\r' | b'\n' => {
                self.is_in_event &= self.matched != LINE_START;
                self.matched = LINE_START;
            }
            byte if expected.first() == Some(&byte) => self.matched += 1,
            _ => {
                self.matched = DATA_FIELD.len();
                taken = bytes.iter().position(is_break).unwrap_or(bytes.len());
            }
        }
        self.is_after_return = bytes[0] == b'\r';
        taken
    }

    fn position(&self) -> Position {
        if self.is_in_event {
            Position::InMessage
        } else {
            Position::BetweenMessages
        }
    }

    fn begins_message(&self, next: u8) -> bool {
        let ends_line_break = self.is_after_return && next == b'\n';
        !self.is_in_event && !ends_line_break
    }
}

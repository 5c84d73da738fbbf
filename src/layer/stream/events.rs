//! Server-sent events, each of which ends with an empty line.

use super::framing::{Framing, Position};

#[derive(Default)]
pub(super) struct Events {
    is_in_event: bool,
    is_in_line: bool,
    /// A line feed that follows belongs to the same line break.
    is_after_return: bool,
}

impl Framing for Events {
    fn advance(&mut self, bytes: &[u8]) -> usize {
        let is_break = |byte: &u8| matches!(byte, b'\r' | b'\n');
        let taken = match bytes[0] {
            b'\n' if self.is_after_return => 1,
            b'\r' | b'\n' => {
                self.is_in_event &= self.is_in_line;
                self.is_in_line = false;
                1
            }
            first => {
                // Clients pass over a comment, and any other line that names no field.
                self.is_in_event |= !self.is_in_line && first.is_ascii_lowercase();
                self.is_in_line = true;
                bytes.iter().position(is_break).unwrap_or(bytes.len())
            }
        };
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

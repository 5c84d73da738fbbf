//! What ending a stream needs to know about its protocol.

use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;

use crate::error::Wire;

/// Follows the bytes of a body, to tell where its messages end.
pub(super) trait Framing: Send + Sync {
    /// Reads at least one of `bytes`, and none past the end of a message. Returns how many.
    fn advance(&mut self, bytes: &[u8]) -> usize;

    fn position(&self) -> Position;

    /// Whether `next` would begin a message that a login which has ended must not get.
    fn begins_message(&self, next: u8) -> bool;

    /// The protocol's signal that the stream has ended for this reason.
    fn farewell(&self, _why: &Wire) -> Option<Frame<Bytes>> {
        None
    }

    /// How long a message may go on after the login has ended.
    fn time_to_finish(&self) -> Duration {
        Duration::from_secs(5 * 60)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Position {
    BetweenMessages,
    /// The stream could end here, but what has been sent may still be owed an ending of its own.
    MaybeComplete,
    InMessage,
}

//! Where the messages of a stream end, in each protocol, and how that protocol reports an error.

mod envelopes;
mod events;
mod multipart;
mod protocols;
mod web_text;

use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;
pub(super) use protocols::{Opaque, of_request, of_response};

use crate::error::Wire;

/// How long a stream that may be complete must be silent before it is ended.
pub(super) const SILENCE: Duration = Duration::from_secs(1);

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

    /// How long a message may go on after the login has ended, if not for the usual time.
    fn time_to_finish(&self) -> Option<Duration> {
        None
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Position {
    BetweenMessages,
    /// The stream could end here, but what has been sent may still be owed an ending of its own.
    MaybeComplete,
    InMessage,
}

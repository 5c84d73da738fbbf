//! Follows the WebSocket frames that go one way (RFC 6455, section 5.2).

const CONTINUATION: u8 = 0;
const CLOSE: u8 = 8;
const POLICY_VIOLATION: u16 = 1008;

/// A frame that closes the socket, for a `reason` of at most 123 bytes.
pub(super) fn close_frame(reason: &str) -> Vec<u8> {
    let header = [0x80 | CLOSE, 2 + reason.len() as u8];
    [&header, &POLICY_VIOLATION.to_be_bytes(), reason.as_bytes()].concat()
}

#[derive(Clone, Default)]
pub(super) struct Frames {
    /// The current frame's header, as far as it has come.
    header: [u8; 14],
    header_length: usize,
    payload_left: u64,
    is_dropping: bool,
    /// After a dropped frame, the rest of a message would make no sense.
    has_dropped: bool,
    has_sent_close: bool,
}

impl Frames {
    /// Notes that `bytes` were passed on.
    pub(super) fn follow(&mut self, mut bytes: &[u8]) {
        while let Some(first) = bytes.first() {
            if self.is_between_frames() {
                self.is_dropping = false;
                self.has_sent_close |= first & 0xf == CLOSE;
            }
            bytes = &bytes[self.advance(bytes)..];
        }
    }

    /// For a login that has ended: passes over the first frames of `bytes` that must not be sent, and
    /// returns their length. A close frame may be sent, and so may the rest of a message.
    pub(super) fn drop_new_messages(&mut self, bytes: &[u8]) -> usize {
        let mut dropped = 0;
        while let Some(first) = bytes.get(dropped) {
            if self.is_between_frames() {
                let goes_on = first & 0xf == CONTINUATION && !self.has_dropped;
                self.is_dropping = self.has_sent_close || !(goes_on || first & 0xf == CLOSE);
                self.has_dropped |= self.is_dropping;
            }
            if !self.is_dropping {
                break;
            }
            dropped += self.advance(&bytes[dropped..]);
        }
        dropped
    }

    /// How many of `bytes` belong to the first `count` frames that they begin or continue.
    pub(super) fn length_of(&self, count: usize, bytes: &[u8]) -> usize {
        let (mut frames, mut length) = (self.clone(), 0);
        for _ in 0..count {
            length += frames.advance(&bytes[length..]);
        }
        length
    }

    /// Whether the peer has been sent only whole frames.
    pub(super) fn is_whole(&self) -> bool {
        self.is_between_frames() || self.is_dropping
    }

    pub(super) fn has_sent_close(&self) -> bool {
        self.has_sent_close
    }

    fn is_between_frames(&self) -> bool {
        self.header_length == 0 && self.payload_left == 0
    }

    /// Reads up to the end of a frame, and returns how many bytes that was.
    fn advance(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while self.payload_left == 0
            && let Some(&byte) = bytes.get(taken)
        {
            self.header[self.header_length] = byte;
            (self.header_length, taken) = (self.header_length + 1, taken + 1);
            if let Some(length) = payload_length(&self.header[..self.header_length]) {
                (self.header_length, self.payload_left) = (0, length);
                break;
            }
        }
        let payload = self.payload_left.min((bytes.len() - taken) as u64);
        self.payload_left -= payload;
        taken + payload as usize
    }
}

/// `None` until `header` is whole.
fn payload_length(header: &[u8]) -> Option<u64> {
    let [_, second, rest @ ..] = header else {
        return None;
    };
    let (mask_bytes, short_length) = (usize::from(second >> 7) * 4, second & 0x7f);
    let length_bytes = match short_length {
        126 => rest.get(..2)?,
        127 => rest.get(..8)?,
        _ => return (rest.len() == mask_bytes).then_some(short_length.into()),
    };
    let length = length_bytes
        .iter()
        .fold(0, |length, &byte| length << 8 | u64::from(byte));
    (rest.len() == length_bytes.len() + mask_bytes).then_some(length)
}

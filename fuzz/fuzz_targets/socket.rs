//! Any bytes that a handler writes to a socket, in any pieces, whose login ends after any of them. The
//! peer gets a frame whole or not at all, and no new message once the login has ended.
//!
//! The first byte is the most that one write takes, and the second the number of writes before the end.
#![no_main]

#[path = "../../src/layer/login/socket/frames.rs"]
mod frames;

use frames::{Frames, close_frame};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [most, good_writes, written @ ..] = data else {
        return;
    };
    let (mut frames, mut rest, mut wire) = (Frames::default(), written, Vec::new());
    let (mut writes, mut sent_in_time) = (0, 0);
    while !rest.is_empty() {
        let mut piece = &rest[..rest.len().min(usize::from(*most) + 1)];
        let has_ended = writes >= usize::from(*good_writes);
        writes += 1;
        if has_ended {
            let dropped = frames.drop_new_messages(piece);
            piece = &piece[..if dropped > 0 {
                0
            } else {
                frames.length_of(1, piece)
            }];
            assert!(dropped + piece.len() > 0, "the write would hang");
            rest = &rest[dropped..];
        }
        frames.follow(piece);
        wire.extend(piece);
        rest = &rest[piece.len()..];
        sent_in_time += if has_ended { 0 } else { piece.len() };
    }

    let (sent, is_whole) = split(&wire);
    assert_eq!(frames.is_whole(), is_whole);
    assert_eq!(
        frames.has_sent_close(),
        sent.iter().any(|frame| frame[0] & 0xf == 8)
    );
    let (mut own, mut start) = (split(written).0.into_iter(), 0);
    for frame in sent {
        assert!(
            own.any(|own| own == frame),
            "the handler did not write this frame"
        );
        assert!(start < sent_in_time || matches!(frame[0] & 0xf, 0 | 8));
        start += frame.len();
    }
    wire.extend(close_frame("forbidden"));
    assert!(!is_whole || split(&wire).0.last() == Some(&&b"\x88\x0b\x03\xf0forbidden"[..]));
});

/// The frames in `bytes`, and whether the last is whole.
fn split(mut bytes: &[u8]) -> (Vec<&[u8]>, bool) {
    let mut frames = Vec::new();
    while !bytes.is_empty() {
        let length = match *bytes {
            [_, 126 | 254, a, b, ..] => 4 + u128::from(u16::from_be_bytes([a, b])),
            [_, 127 | 255, a, b, c, d, e, f, g, h, ..] => {
                10 + u128::from(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
            }
            [_, short, ..] if short % 128 < 126 => 2 + u128::from(short % 128),
            _ => u128::from(u64::MAX),
        };
        let length = length + if bytes.get(1) >= Some(&128) { 4 } else { 0 };
        let (frame, rest) = bytes.split_at(length.min(bytes.len() as u128) as usize);
        frames.push(frame);
        if length > bytes.len() as u128 {
            return (frames, false);
        }
        bytes = rest;
    }
    (frames, true)
}

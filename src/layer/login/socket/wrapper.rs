//! The handler's end of an upgraded connection.

use std::{
    io,
    mem::{self, MaybeUninit},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf as _, Bytes};
use hyper::rt::{Read, ReadBuf, ReadBufCursor, Write};

use super::{
    connection::{READER, Socket, WRITER},
    frames::Frames,
};

const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: a\r\n\r\n";

/// A WebSocket library hands out every frame of one read before it reads again, so a read has few.
const FRAMES_IN_A_READ: usize = 16;

/// Before the handler gets it, Hyper reads a request from it, and writes one response that goes nowhere.
pub(super) struct Wrapper {
    socket: Arc<Socket>,
    unread: Bytes,
    incoming: Option<Frames>,
    is_upgraded: bool,
}

impl Wrapper {
    pub(super) fn new(socket: Arc<Socket>, is_websocket: bool) -> Self {
        Self {
            socket,
            unread: Bytes::from_static(REQUEST),
            incoming: is_websocket.then(Frames::default),
            is_upgraded: false,
        }
    }
}

impl Read for Wrapper {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        if !this.is_upgraded {
            let length = this.unread.len().min(buffer.remaining());
            buffer.put_slice(&this.unread.split_to(length));
            return if length == 0 {
                Poll::Pending
            } else {
                Poll::Ready(Ok(()))
            };
        }
        let mut state = this.socket.look();
        if state.has_ended() {
            return state.poll(READER, cx, |_, _| Poll::Pending);
        }
        let Some(frames) = &mut this.incoming else {
            return state.poll(READER, cx, |io, cx| io.poll_read(cx, buffer));
        };
        let mut hand_over = |bytes: &[u8]| {
            let bytes = &bytes[..bytes.len().min(buffer.remaining())];
            let bytes = &bytes[..frames.length_of(FRAMES_IN_A_READ, bytes)];
            frames.follow(bytes);
            buffer.put_slice(bytes);
            bytes.len()
        };
        if this.unread.is_empty() {
            let mut space = [MaybeUninit::uninit(); 32 * 1024];
            let mut read = ReadBuf::uninit(&mut space);
            ready!(state.poll(READER, cx, |io, cx| io.poll_read(cx, read.unfilled())))?;
            this.unread = Bytes::copy_from_slice(&read.filled()[hand_over(read.filled())..]);
        } else {
            this.unread.advance(hand_over(&this.unread));
        }
        Poll::Ready(Ok(()))
    }
}

impl Write for Wrapper {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !mem::replace(&mut self.is_upgraded, true) {
            return Poll::Ready(Ok(bytes.len()));
        }
        self.socket.look().write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_upgraded {
            return Poll::Ready(Ok(()));
        }
        self.socket.lock().poll(WRITER, cx, Write::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.socket.look();
        // The closer does this, once a close frame has been sent.
        if state.has_ended() {
            return Poll::Ready(Ok(()));
        }
        state.poll(WRITER, cx, Write::poll_shutdown)
    }
}

impl Drop for Wrapper {
    fn drop(&mut self) {
        self.socket.look().abandon();
    }
}

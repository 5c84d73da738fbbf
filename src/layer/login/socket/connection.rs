//! An upgraded connection, which its handler shares with the task that closes it.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use hyper::{
    rt::{Read, ReadBuf, Write},
    upgrade::Upgraded,
};
use tokio::{task::coop, time::timeout};

use super::frames::{Frames, close_frame};
use crate::{
    error::AuthError,
    layer::login::{Login, Watch, login_ended},
};

/// How long the handler has to send a close frame of its own.
const HANDLERS_TIME: Duration = Duration::from_secs(1);
/// How long the peer then has to take the rest of a frame, and again to take the close frame.
const PEERS_TIME: Duration = Duration::from_secs(2);
/// A handler's close frame may be queued behind messages that must not be sent, so some writes are
/// dropped as if they had succeeded. Only a few are, or a handler would empty its queue into them.
const DROPPED_WRITES: u8 = 8;

pub(super) const READER: usize = 0;
pub(super) const WRITER: usize = 1;
const CLOSER: usize = 2;

pub(super) struct Socket {
    login: Arc<Login>,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` before the upgrade, and once the handler's time is over.
    io: Option<Upgraded>,
    /// `None` unless it is a WebSocket.
    frames: Option<Frames>,
    ending: Option<AuthError>,
    dropped_writes: u8,
    /// Whether the handler may only finish the frame that it is writing.
    is_closing: bool,
    is_dropped: bool,
    waiting: [Option<Waker>; 3],
}

impl Socket {
    pub(super) fn new(login: Arc<Login>, is_websocket: bool) -> Arc<Self> {
        let state = Mutex::new(State {
            frames: is_websocket.then(Frames::default),
            ..State::default()
        });
        Arc::new(Self { login, state })
    }

    pub(super) fn open(&self, io: Upgraded) {
        self.lock().io = Some(io);
    }

    /// Returns once the connection is closed, whoever closed it.
    pub(super) async fn close_with_login(&self, mut watch: Watch) {
        poll_fn(|cx| {
            let why = watch.why_ended_or_wake(cx);
            let mut state = self.lock();
            state.ending = state.ending.take().or(why);
            if state.ending.is_some() || state.is_dropped {
                return Poll::Ready(());
            }
            state.wait(CLOSER, cx)
        })
        .await;
        drop(watch);
        if self.lock().frames.is_some() {
            let _ = timeout(HANDLERS_TIME, self.until(|_| false)).await;
            self.lock().is_closing = true;
            let _ = timeout(PEERS_TIME, self.until(Frames::is_whole)).await;
        }
        let (io, frames, why) = {
            let mut state = self.lock();
            state
                .waiting
                .iter_mut()
                .filter_map(Option::take)
                .for_each(Waker::wake);
            (state.io.take(), state.frames.take(), state.ending.clone())
        };
        if let (Some(io), Some(frames), Some(why)) = (io, frames.filter(Frames::is_whole), why) {
            let frame = (!frames.has_sent_close()).then(|| close_frame(why.code()));
            let _ = timeout(PEERS_TIME, hang_up(io, &frame.unwrap_or_default())).await;
        }
    }

    /// Also returns when the handler has dropped the socket.
    async fn until(&self, holds: impl Fn(&Frames) -> bool) {
        poll_fn(|cx| {
            let mut state = self.lock();
            if state.is_dropped || state.frames.as_ref().is_some_and(&holds) {
                return Poll::Ready(());
            }
            state.wait(CLOSER, cx)
        })
        .await;
    }

    /// The state for the handler, who may notice an expiry before the closer's timer does.
    pub(super) fn look(&self) -> MutexGuard<'_, State> {
        let (why, mut state) = (self.login.why_ended(Duration::ZERO), self.lock());
        if why.is_some() && state.ending.is_none() {
            state.ending = why;
            state.wake_closer();
        }
        state
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn hang_up(mut io: Upgraded, mut frame: &[u8]) -> io::Result<()> {
    let mut io = Pin::new(&mut io);
    while !frame.is_empty() {
        match poll_fn(|cx| io.as_mut().poll_write(cx, frame)).await? {
            0 => return Ok(()),
            written => frame = &frame[written..],
        }
    }
    poll_fn(|cx| io.as_mut().poll_flush(cx)).await?;
    poll_fn(|cx| io.as_mut().poll_shutdown(cx)).await?;
    // Closing with unread bytes resets the connection, and the peer may then lose the close frame.
    let mut bytes = vec![0; 4096];
    loop {
        let mut unread = ReadBuf::new(&mut bytes);
        poll_fn(|cx| io.as_mut().poll_read(cx, unread.unfilled())).await?;
        if unread.filled().is_empty() {
            return Ok(());
        }
        coop::consume_budget().await;
    }
}

impl State {
    fn wait<T>(&mut self, who: usize, cx: &Context<'_>) -> Poll<T> {
        let waker = self.waiting[who].get_or_insert_with(|| cx.waker().clone());
        waker.clone_from(cx.waker());
        Poll::Pending
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    /// The handler has dropped its end. If its login has ended, the closer still has work to do.
    pub(super) fn abandon(&mut self) {
        self.io.take_if(|_| self.ending.is_none());
        self.is_dropped = true;
        self.wake_closer();
    }

    fn wake_closer(&mut self) {
        self.waiting[CLOSER]
            .take()
            .into_iter()
            .for_each(Waker::wake);
    }

    /// Runs `operation` on the connection, unless the handler has lost it.
    pub(super) fn poll<T>(
        &mut self,
        who: usize,
        cx: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut Upgraded>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let Some(io) = &mut self.io else {
            // A handler that skips its errors must still give its thread back.
            ready!(coop::poll_proceed(cx)).made_progress();
            let why = self.ending.clone().unwrap_or_else(AuthError::revoked);
            let error = io::Error::new(io::ErrorKind::ConnectionAborted, login_ended(why));
            return Poll::Ready(Err(error));
        };
        match operation(Pin::new(io), cx) {
            Poll::Pending => self.wait(who, cx),
            ready => ready,
        }
    }

    pub(super) fn write(
        &mut self,
        cx: &mut Context<'_>,
        mut bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.ending.is_some() {
            let is_over = |frames: &Frames| {
                frames.is_whole() && (self.is_closing || self.dropped_writes == DROPPED_WRITES)
            };
            let Some(frames) = self.frames.as_mut().filter(|frames| !is_over(frames)) else {
                return self.poll(WRITER, cx, |_, _| Poll::Pending);
            };
            match frames.drop_new_messages(bytes) {
                0 => bytes = &bytes[..frames.length_of(1, bytes)],
                dropped => {
                    self.dropped_writes += 1;
                    return Poll::Ready(Ok(dropped));
                }
            }
        }
        let written = ready!(self.poll(WRITER, cx, |io, cx| io.poll_write(cx, bytes)))?;
        if let Some(frames) = &mut self.frames {
            frames.follow(&bytes[..written]);
        }
        if self.is_closing {
            self.wake_closer();
        }
        Poll::Ready(Ok(written))
    }
}

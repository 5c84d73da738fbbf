//! Ends a response stream when its login ends.
//!
//! While the login is good, each frame is only read on its way, to follow where messages end.

mod envelopes;
mod events;
mod framing;
mod multipart;
mod protocols;
mod web_text;

use std::{
    panic::AssertUnwindSafe,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use framing::{Framing, Position};
use http::HeaderMap;
use http_body::{Body, Frame};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::{claims::IdentityClaims, error::AuthError};

/// How long a body that may be complete must be silent before it is ended.
const SILENCE: Duration = Duration::from_secs(1);

pub(super) type Polled<E> = Poll<Option<Result<Frame<Bytes>, E>>>;

pub(super) enum Step<E> {
    Inner(Polled<E>),
    /// The stream is over, after this last frame if there is one.
    End(Option<Frame<Bytes>>),
}

pub(super) struct StreamEnd {
    claims: IdentityClaims,
    login: Login,
    framing: Box<dyn Framing>,
    progress: Progress,
    silent_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

enum Login {
    Good(Pin<Box<dyn Future<Output = AuthError> + Send + Sync>>),
    /// With the time at which a message that is still unfinished is cut off.
    Ended(AuthError, Instant),
}

#[derive(PartialEq)]
enum Progress {
    NotBegun,
    Flowing,
    /// Part of a frame was held back, so only the farewell may follow.
    Cut,
    SentOwnTrailers,
}

impl StreamEnd {
    /// `None` unless a response with these headers may be a stream of a known kind.
    pub(super) fn new(
        headers: &HeaderMap,
        claims: IdentityClaims,
        cx: &mut Context<'_>,
    ) -> Option<Box<AssertUnwindSafe<Self>>> {
        let (framing, mut ended) = (protocols::framing_of(headers)?, Box::pin(claims.ended()));
        // Rechecks begin now, since a client can put off the first read for as long as it likes.
        if claims.rechecks().is_some() && ended.as_mut().poll(cx).is_ready() {
            ended = Box::pin(claims.ended());
        }
        Some(Box::new(AssertUnwindSafe(Self {
            claims,
            login: Login::Good(ended),
            framing,
            progress: Progress::NotBegun,
            silent_since: None,
            timer: None,
        })))
    }

    /// A body that knows its length from the start is no stream, whatever its type says.
    pub(super) fn applies_to(&self, body: &impl Body) -> bool {
        match self.progress {
            Progress::NotBegun => body.size_hint().exact().is_none(),
            Progress::Flowing | Progress::Cut => true,
            Progress::SentOwnTrailers => false,
        }
    }

    pub(super) fn has_cut(&self) -> bool {
        self.progress == Progress::Cut
    }

    pub(super) fn is_end_stream(&self, body: &impl Body) -> bool {
        match self.progress {
            Progress::Cut => false,
            Progress::SentOwnTrailers if self.claims.time_left().is_zero() => true,
            _ => body.is_end_stream(),
        }
    }

    pub(super) fn step<E>(
        &mut self,
        cx: &mut Context<'_>,
        poll_inner: impl FnOnce(&mut Context<'_>) -> Polled<E>,
    ) -> Step<E> {
        if self.has_cut() {
            return self.end();
        }
        self.progress = Progress::Flowing;
        let cut_off_at = self.watch_login(cx);
        // The inner body comes first, so that one that is complete keeps its own ending.
        match poll_inner(cx) {
            Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                Ok(_) if cut_off_at.is_some_and(|at| Instant::now() >= at) => self.end(),
                Ok(data) => self.pass(data, cut_off_at.is_some()),
                Err(trailers) => {
                    self.progress = Progress::SentOwnTrailers;
                    Step::Inner(Poll::Ready(Some(Ok(trailers))))
                }
            },
            Poll::Pending => self.wait(cut_off_at, cx),
            over => Step::Inner(over),
        }
    }

    /// Once the login has ended, the time at which an unfinished message is cut off.
    fn watch_login(&mut self, cx: &mut Context<'_>) -> Option<Instant> {
        if let Login::Good(ended) = &mut self.login
            && let Poll::Ready(error) = ended.as_mut().poll(cx)
        {
            self.login = Login::Ended(error, Instant::now() + self.framing.time_to_finish());
        }
        match self.login {
            Login::Good(_) => None,
            Login::Ended(_, cut_off_at) => Some(cut_off_at),
        }
    }

    fn pass<E>(&mut self, mut data: Bytes, has_ended: bool) -> Step<E> {
        self.silent_since = None;
        let mut passed = 0;
        while let Some(&next) = data.get(passed) {
            if has_ended && self.framing.begins_message(next) {
                if passed == 0 {
                    return self.end();
                }
                self.progress = Progress::Cut;
                data.truncate(passed);
                break;
            }
            passed += self.framing.advance(&data[passed..]);
        }
        Step::Inner(Poll::Ready(Some(Ok(Frame::data(data)))))
    }

    fn wait<E>(&mut self, cut_off_at: Option<Instant>, cx: &mut Context<'_>) -> Step<E> {
        let silent_since = *self.silent_since.get_or_insert_with(Instant::now);
        let Some(cut_off_at) = cut_off_at else {
            return Step::Inner(Poll::Pending);
        };
        let end_at = match self.framing.position() {
            Position::BetweenMessages => return self.end(),
            Position::MaybeComplete => silent_since + SILENCE,
            Position::InMessage => cut_off_at,
        };
        match self
            .timer
            .insert(Box::pin(sleep_until(end_at)))
            .as_mut()
            .poll(cx)
        {
            Poll::Ready(()) => self.end(),
            Poll::Pending => Step::Inner(Poll::Pending),
        }
    }

    /// Inside a message, a farewell would be read as more of that message.
    fn end<E>(&self) -> Step<E> {
        Step::End(match &self.login {
            Login::Ended(error, _) if self.framing.position() != Position::InMessage => {
                self.framing.farewell(error.wire())
            }
            _ => None,
        })
    }
}

//! Ends a response of unknown length when its login ends.
//!
//! While the login is good, each frame is only read on its way, to follow where messages end.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::{
    framing::{Framing, Opaque, Position, SILENCE},
    login::{TIME_TO_FINISH, Watch},
};
use crate::{error::AuthError, host::Instant};

pub(super) type Polled<E> = Poll<Option<Result<Frame<Bytes>, E>>>;

pub(super) enum Step<E> {
    Inner(Polled<E>),
    /// The stream is over, after this last frame if there is one.
    End(Option<Frame<Bytes>>),
    /// The body must fail, since nothing else would show that it is incomplete.
    Fail(AuthError),
}

pub(super) struct StreamEnd {
    watch: Watch,
    /// Why the login has ended, and when a message that is still unfinished is cut off.
    ended: Option<(AuthError, Instant)>,
    framing: Box<dyn Framing>,
    is_transfer: bool,
    progress: Progress,
    silent_since: Option<Instant>,
}

/// A panic cannot leave its timers half updated.
impl RefUnwindSafe for StreamEnd {}
impl UnwindSafe for StreamEnd {}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    NotBegun,
    /// A body that knows its length from the start is no stream, unless it outruns that length.
    Known {
        bytes_left: u64,
    },
    Flowing,
    /// Part of a frame was held back, so only the farewell may follow.
    Cut,
}

impl StreamEnd {
    pub(super) fn of_messages(framing: Box<dyn Framing>, watch: Watch) -> Box<Self> {
        Box::new(Self {
            watch,
            ended: None,
            framing,
            is_transfer: false,
            progress: Progress::NotBegun,
            silent_since: None,
        })
    }

    /// For any other body, such as a download, which an expiry gives time to finish.
    pub(super) fn of_transfer(mut watch: Watch) -> Box<Self> {
        watch.give_time_to_finish();
        let mut end = Self::of_messages(Box::new(Opaque::default()), watch);
        end.is_transfer = true;
        end
    }

    pub(super) fn has_cut(&self) -> bool {
        self.progress == Progress::Cut
    }

    pub(super) fn step<E>(
        &mut self,
        size: SizeHint,
        cx: &mut Context<'_>,
        poll_inner: impl FnOnce(&mut Context<'_>) -> Polled<E>,
    ) -> Step<E> {
        match (self.progress, size.exact()) {
            (Progress::Cut, _) => return self.end(),
            (Progress::NotBegun, Some(bytes_left)) => {
                self.progress = Progress::Known { bytes_left }
            }
            (Progress::NotBegun, None) => self.progress = Progress::Flowing,
            _ => {}
        }
        let is_flowing = self.progress == Progress::Flowing;
        // The inner body comes first, so that a stream that is complete keeps its own ending.
        let polled = match is_flowing {
            true => self.watch.read(false, cx, poll_inner),
            false => Poll::Ready(poll_inner(cx)),
        };
        let Poll::Ready(polled) = polled else {
            return Step::Inner(Poll::Pending);
        };
        match polled {
            Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                Ok(data) if self.is_within_known_length(&data) => self.pass(data, false),
                Ok(data) => match self.look_at_login(|watch| watch.why_ended()) {
                    Some(cut_off_at) if Instant::now() >= cut_off_at => self.end(),
                    cut_off_at => self.pass(data, cut_off_at.is_some()),
                },
                Err(trailers) => self.finish(Some(trailers)),
            },
            Poll::Ready(None) => self.finish(None),
            Poll::Pending if is_flowing => {
                let cut_off_at = self.look_at_login(|watch| watch.why_ended_or_wake(cx));
                self.wait(cut_off_at, cx)
            }
            Poll::Ready(Some(Err(error))) if is_flowing => self.fail(error),
            other => Step::Inner(other),
        }
    }

    fn is_within_known_length(&mut self, data: &Bytes) -> bool {
        if let Progress::Known { bytes_left } = self.progress {
            self.progress = match bytes_left.checked_sub(data.len() as u64) {
                Some(bytes_left) => Progress::Known { bytes_left },
                None => Progress::Flowing,
            };
        }
        self.progress != Progress::Flowing
    }

    /// Once the login has ended, the time at which an unfinished message is cut off.
    fn look_at_login(
        &mut self,
        why_ended: impl FnOnce(&mut Watch) -> Option<AuthError>,
    ) -> Option<Instant> {
        if self.ended.is_none() {
            let why = why_ended(&mut self.watch)?;
            let time = self.framing.time_to_finish().unwrap_or(TIME_TO_FINISH);
            self.ended = Some((why, Instant::now() + time));
        }
        self.ended.as_ref().map(|(_, cut_off_at)| *cut_off_at)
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
        match self.watch.has_come(end_at, cx) {
            true => self.end(),
            false => Step::Inner(Poll::Pending),
        }
    }

    /// A transfer may have stopped short because its login has ended, and nothing in it would say so.
    fn finish<E>(&mut self, trailers: Option<Frame<Bytes>>) -> Step<E> {
        if self.is_transfer && self.look_at_login(|watch| watch.why_ended()).is_some() {
            return self.end();
        }
        Step::Inner(Poll::Ready(trailers.map(Ok)))
    }

    /// The end of a login may itself break the body, as when a proxy's request was cut. So the refusal
    /// takes the error's place, wherever the client could read it. Trailers can follow half a message.
    fn fail<E>(&mut self, error: E) -> Step<E> {
        self.look_at_login(|watch| watch.why_ended());
        if let Some((why, _)) = &self.ended
            && let Some(farewell) = self.framing.farewell(why.wire())
            && (farewell.is_trailers() || self.framing.position() != Position::InMessage)
        {
            return Step::End(Some(farewell));
        }
        Step::Inner(Poll::Ready(Some(Err(error))))
    }

    /// Inside a message, a farewell would be read as more of that message.
    fn end<E>(&self) -> Step<E> {
        match &self.ended {
            Some((why, _)) if self.framing.position() == Position::InMessage => {
                Step::Fail(why.clone())
            }
            ended => Step::End(
                ended
                    .as_ref()
                    .and_then(|(why, _)| self.framing.farewell(why.wire())),
            ),
        }
    }
}

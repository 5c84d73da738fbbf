//! One open body, socket or `ended` future, which keeps its login's rechecks going.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

use super::{Hold, Login, error::cannot_watch, recheck::Next};
use crate::{
    claims::IdentityClaims,
    error::AuthError,
    host::{self, Budget, Fault, Instant, RuntimeId, Sleep},
};

/// How long a transfer of unknown length may go on after its token has expired, and how long a
/// message may go on after its login has ended.
pub(in crate::layer) const TIME_TO_FINISH: Duration = Duration::from_secs(5 * 60);

/// Timers miss a suspend or a clock that is set, so a wait looks at the clock now and then: soon at
/// first, and rarely on a long stream, of which a server may hold many thousands.
const FIRST_LOOK: Duration = Duration::from_millis(250);
const RAREST_LOOK: Duration = Duration::from_secs(30);

pub(in crate::layer) struct Watch {
    hold: Hold,
    /// When a body was opened.
    opened_at: Option<Instant>,
    /// How long this may stay open after the token has expired.
    grace: Duration,
    look: Duration,
    /// The number of the late recheck that has held this back.
    waits_for: Option<u64>,
    budget: Budget,
    /// This and the timer are made only for a caller that must wait.
    changed: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    timer: Option<(Pin<Box<Sleep>>, Instant, RuntimeId)>,
    /// Without a runtime, the watch runs a recheck itself. The lock only makes it `Sync`.
    own_recheck: Option<Mutex<Pin<Box<dyn Future<Output = ()> + Send>>>>,
}

/// A panic cannot leave its timers half updated.
impl RefUnwindSafe for Watch {}
impl UnwindSafe for Watch {}

impl Watch {
    pub(in crate::layer) fn new(hold: Hold, opened_at: Option<Instant>) -> Self {
        Self {
            hold,
            opened_at,
            grace: Duration::ZERO,
            look: FIRST_LOOK,
            waits_for: None,
            budget: Budget::default(),
            changed: None,
            timer: None,
            own_recheck: None,
        }
    }

    pub(super) fn set_grace(&mut self, grace: Duration) {
        self.grace = grace;
    }

    /// Counts from the token's expiry, or from when the body was opened if that was later.
    pub(in crate::layer) fn give_time_to_finish(&mut self) {
        let expired_for = self
            .login()
            .with_shortest_lived(IdentityClaims::expired_for);
        let open_for = self.opened_at.map(|at| at.elapsed()).unwrap_or_default();
        self.grace = TIME_TO_FINISH + expired_for.saturating_sub(open_for);
    }

    /// Gives what `read` gave. It is pending instead while a late recheck runs, unless the body
    /// `seems_over`, and now and then for one that always has more and would never yield its thread.
    pub(in crate::layer) fn read<T>(
        &mut self,
        seems_over: bool,
        cx: &mut Context<'_>,
        read: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Poll<T>> {
        let late = self.keep_checking(cx).1.filter(|_| !seems_over);
        // It waits for only one at a time, since on an overloaded server every recheck is late.
        self.waits_for = late.filter(|&late| self.waits_for.is_none_or(|number| number == late));
        // Asked again, because nothing would wake the caller if the recheck had ended meanwhile.
        if self.waits_for.is_some()
            && self.why_ended_or_wake(cx).is_none()
            && self.keep_checking(cx).1 == late
        {
            return Poll::Pending;
        }
        self.budget.spend(cx, read)
    }

    pub(in crate::layer) fn why_ended(&self) -> Option<AuthError> {
        self.login().why_ended(self.grace)
    }

    /// If the login is still good, the caller is woken when it ends.
    pub(in crate::layer) fn why_ended_or_wake(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Option<AuthError> {
        loop {
            self.listen(cx);
            if let Some(why) = self.why_ended() {
                return Some(why);
            }
            let (due_at, _) = self.keep_checking(cx);
            let look_at = Instant::now() + self.login().time_left(self.grace).min(self.look);
            match self.ring_by(due_at.map_or(look_at, |at| at.min(look_at)), cx) {
                Ok(true) => self.look = RAREST_LOOK.min(self.look * 2),
                Ok(false) => return None,
                Err(fault) => return Some(cannot_watch(fault)),
            }
        }
    }

    /// Whether `time` has come. If not, the caller is woken then.
    pub(in crate::layer) fn has_come(&mut self, time: Instant, cx: &mut Context<'_>) -> bool {
        while Instant::now() < time {
            match self.ring_by(time, cx) {
                Ok(true) => {}
                Ok(false) => return false,
                Err(_) => break,
            }
        }
        true
    }

    /// Starts a recheck that is due. Returns when to look again, and any late one that is running.
    fn keep_checking(&mut self, cx: &mut Context<'_>) -> (Option<Instant>, Option<u64>) {
        loop {
            self.own_recheck.take_if(|recheck| {
                let recheck = recheck.get_mut().unwrap_or_else(PoisonError::into_inner);
                recheck.as_mut().poll(cx).is_ready()
            });
            match self.hold.0.next(self.opened_at, self.grace) {
                Next::Wait { until, late } => return (until, late),
                Next::Start(recheck) if host::runtime_id().is_some() => recheck.spawn(),
                Next::Start(recheck) => {
                    self.own_recheck = Some(Mutex::new(Box::pin(recheck.run())))
                }
            }
        }
    }

    /// Has the caller woken at the login's next change.
    fn listen(&mut self, cx: &mut Context<'_>) {
        loop {
            let changed = self.changed.get_or_insert_with(|| {
                let login = Arc::clone(&self.hold.0);
                Box::pin(async move { login.changed.notified().await })
            });
            if changed.as_mut().poll(cx).is_pending() {
                return;
            }
            self.changed = None;
        }
    }

    /// Has the caller woken at `time` or sooner. True if the timer has just rung.
    fn ring_by(&mut self, time: Instant, cx: &mut Context<'_>) -> Result<bool, Fault> {
        let Some(runtime) = host::runtime_id() else {
            return Ok(false);
        };
        // Another runtime's timer rings only while that runtime is driven.
        self.timer
            .take_if(|(_, at, set_on)| time < *at || *set_on != runtime);
        let (timer, ..) = match &mut self.timer {
            Some(timer) => timer,
            None => self
                .timer
                .insert((Box::pin(host::sleep_until(time)?), time, runtime)),
        };
        let has_rung = timer.as_mut().poll(cx).is_ready();
        self.timer.take_if(|_| has_rung);
        Ok(has_rung)
    }

    fn login(&self) -> &Login {
        &self.hold.0
    }
}

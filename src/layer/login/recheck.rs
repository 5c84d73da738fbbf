//! Runs a login's checks again, one recheck at a time.
//!
//! Each recheck is a task of its own, on the runtime of the watch that found it due. So a client
//! that stops reading cannot stall one, and a login is tied to no runtime between two of them.
//!
//! Extensions may run the application's code when they are dropped, so none is dropped under the lock.

use std::{mem, sync::Arc, thread, time::Duration};

use tracing::{Instrument as _, Span};

use super::{
    Login, USUAL_PERIOD,
    checks::{Checks, Entry},
    error::cannot_watch,
    pace::{self, Pace},
};
use crate::{
    claims::IdentityClaims,
    error::AuthError,
    host::{self, AbortHandle, Instant, RuntimeId},
    telemetry,
};

#[derive(Default)]
pub(super) struct Rechecks {
    checks: Checks,
    /// A later layer's token, if it expires before the first one.
    pub(super) shortest_lived: Option<IdentityClaims>,
    /// The shortest that a rule has asked for.
    period: Option<Duration>,
    pace: Option<Pace>,
    /// The one in which the first check ran.
    span: Option<Span>,
    begun: u64,
    under_way: Option<UnderWay>,
    has_let_go: bool,
}

struct UnderWay {
    is_late: bool,
    runtime: Option<RuntimeId>,
    time_is_up_at: Instant,
    task: Option<AbortHandle>,
}

/// What a watch is to do about the rechecks.
pub(super) enum Next {
    /// Look again at this time, or else when the login has changed. `late` is the number of a late
    /// recheck that is under way, during which the last answer is too old to let anything pass.
    Wait {
        until: Option<Instant>,
        late: Option<u64>,
    },
    Start(Recheck),
}

impl Login {
    pub(super) fn add(&self, entry: Entry, period: Option<Duration>) {
        let mut guard = self.lock();
        let rechecks = guard.get_or_insert_default();
        rechecks.span.get_or_insert_with(Span::current);
        let shortest_lived = rechecks.shortest_lived.as_ref().unwrap_or(&self.claims);
        if entry.claims.valid_until() < shortest_lived.valid_until() {
            rechecks.shortest_lived = Some(entry.claims.clone());
        }
        if let Some(period) = period.filter(|new| rechecks.period.is_none_or(|old| *new < old)) {
            let mut pace = Pace::new(period, Instant::now());
            if let Some(old) = &rechecks.pace {
                pace.be_due_by(old.due_at());
            }
            (rechecks.period, rechecks.pace) = (Some(period), Some(pace));
        }
        let _forgotten = rechecks.checks.add(entry);
        drop(guard);
        self.changed.notify_waiters();
    }

    /// A body passes `opened_at`, and starts no recheck in its first moments. So an ordinary reply
    /// starts none, however long its handler took.
    pub(super) fn next(self: &Arc<Self>, opened_at: Option<Instant>, grace: Duration) -> Next {
        let wait = |until, late| Next::Wait { until, late };
        let (now, mut guard) = (Instant::now(), self.lock());
        let period = guard
            .as_ref()
            .and_then(|r| r.period)
            .unwrap_or(USUAL_PERIOD);
        let quiet_until = opened_at.map(|at| at + pace::margin(period));
        if quiet_until.is_some_and(|until| now < until) {
            return wait(quiet_until, None);
        }
        let rechecks = &mut **guard.get_or_insert_default();
        if let Some(under_way) = &rechecks.under_way {
            let number = rechecks.begun;
            let late = Some(number).filter(|_| under_way.is_late && under_way.runtime.is_some());
            if under_way.runtime.is_some() && under_way.runtime == host::runtime_id() {
                return wait(None, late);
            }
            // Its own time limit works only while its runtime is driven, and that may have stopped.
            if now < under_way.time_is_up_at {
                return wait(Some(under_way.time_is_up_at), late);
            }
            drop(guard);
            self.finish(number, None);
            return wait(Some(now), late);
        }
        let new_pace = || Pace::new(period, opened_at.unwrap_or(now));
        let pace = rechecks.pace.get_or_insert_with(new_pace);
        if now < pace.due_at() {
            return wait(Some(pace.due_at()), None);
        }
        let shortest_lived = rechecks.shortest_lived.as_ref().unwrap_or(&self.claims);
        if self.refusal.get().is_some() || shortest_lived.time_left(grace).is_zero() {
            return wait(None, None);
        }
        rechecks.begun += 1;
        rechecks.under_way = Some(UnderWay {
            is_late: pace.begin_check(now),
            runtime: host::runtime_id(),
            time_is_up_at: now + period,
            task: None,
        });
        let _forgotten = rechecks.checks.forget_repeats();
        let recheck = Recheck {
            login: Arc::clone(self),
            number: rechecks.begun,
            period,
            checks: rechecks.checks.clone(),
            span: rechecks.span.clone().unwrap_or_else(Span::none),
        };
        drop(guard);
        Next::Start(recheck)
    }

    /// Claims that outlive the request can still be waited on. Their rules then see a head without
    /// the extensions of other middleware.
    pub(super) fn let_go_of_request(&self) {
        let mut guard = self.lock();
        let Some(rechecks) = guard.as_mut() else {
            return;
        };
        let _request = (rechecks.checks.take_extensions(), rechecks.span.take());
        // Only the first time, or a caller that waits anew for each message would stop every recheck.
        let is_first = !mem::replace(&mut rechecks.has_let_go, true);
        let task = rechecks.under_way.as_mut().filter(|_| is_first);
        let task = task.and_then(|under_way| under_way.task.take());
        drop(guard);
        task.inspect(|task| task.abort());
    }

    /// `outcome` is `None` for a recheck that was stopped, which has failed and is repeated at once.
    fn finish(&self, number: u64, outcome: Option<Result<(), AuthError>>) {
        let mut guard = self.lock();
        let Some(rechecks) = guard.as_mut().filter(|rechecks| rechecks.begun == number) else {
            return;
        };
        let (Some(under_way), Some(pace)) = (rechecks.under_way.take(), &mut rechecks.pace) else {
            return;
        };
        let was_stopped = outcome.is_none();
        pace.end_check(was_stopped);
        match outcome.unwrap_or_else(|| Err(AuthError::unavailable("a recheck was stopped"))) {
            Ok(()) => pace.note_success(),
            Err(error) if error.is_servers_fault() && pace.bears_failure(under_way.is_late) => {}
            Err(error) => self.end(error),
        }
        drop(guard);
        under_way
            .task
            .filter(|_| was_stopped)
            .inspect(|task| task.abort());
        self.changed.notify_waiters();
    }

    fn end(&self, why: AuthError) {
        let _ = self.refusal.set(Box::new(why));
    }
}

pub(super) struct Recheck {
    login: Arc<Login>,
    number: u64,
    period: Duration,
    checks: Checks,
    span: Span,
}

impl Recheck {
    pub(super) fn spawn(self) {
        let (login, number) = (Arc::clone(&self.login), self.number);
        let task = host::spawn(self.run());
        if let Some(rechecks) = login.lock().as_mut().filter(|r| r.begun == number)
            && let Some(under_way) = &mut rechecks.under_way
        {
            under_way.task = Some(task);
        }
    }

    pub(super) async fn run(mut self) {
        let (login, checks) = (&self.login, mem::take(&mut self.checks));
        let asking = async {
            login.claims.facts().check_key_again().await?;
            checks.run(login).await
        };
        let asking = asking.instrument(self.span.clone());
        let too_slow = |_| {
            self.span
                .in_scope(|| telemetry::recheck_timed_out(self.period));
            Err(AuthError::unavailable("a recheck outlasted its period"))
        };
        let outcome = match host::runtime_id() {
            None => asking.await,
            Some(_) => match host::timeout(self.period, asking) {
                Ok(asking) => asking.await.unwrap_or_else(too_slow),
                Err(fault) => Err(cannot_watch(fault)),
            },
        };
        let outcome = self
            .span
            .in_scope(|| outcome.inspect_err(telemetry::recheck_failed));
        login.finish(self.number, Some(outcome));
    }
}

/// Does nothing after a recheck that has finished.
impl Drop for Recheck {
    fn drop(&mut self) {
        if thread::panicking() {
            self.login.end(AuthError::unavailable("a recheck panicked"));
        }
        self.login.finish(self.number, None);
    }
}

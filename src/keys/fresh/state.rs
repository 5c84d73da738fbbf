//! What is known about an issuer's keys, and what follows from it. No task, lock or network.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    held::Held,
    timing::{MIN_FETCH_GAP, Timing, jittered},
};
use crate::{
    clock::Moment,
    error::{Cause, Excerpt, FetchError},
    keys::{fetch::Failed, read::key::KeySet},
};

pub(super) struct State {
    pub(super) timing: Timing,
    pub(super) held: Held,
    /// The date of the last good fetch.
    pub(super) fetched_at: Option<Instant>,
    /// Why the last fetch failed, if it did.
    pub(super) failure: Option<FetchError>,
    pub(super) failures_in_a_row: u32,
    /// When the background task fetches next. `None` until the issuer is first used.
    pub(super) due_at: Option<Moment>,
    /// From then on, requests wait for a fetch.
    overdue_at: Option<Moment>,
    /// Until then, a failure is the answer for callers that lack a key.
    failure_stands_until: Option<Instant>,
    /// Until then, an unknown `kid` causes no fetch.
    cooldown_until: Option<Instant>,
    /// No fetch is sent before then.
    pub(super) next_send_at: Option<Instant>,
    pub(super) task: Task,
    /// Fetches are numbered as they are begun. The task that began the newest keeps the schedule.
    pub(super) newest: u64,
    pub(super) last_finished: Finished,
}

#[derive(Clone, Copy)]
pub(super) enum Task {
    Absent,
    Sleeping,
    Fetching { purpose: Purpose, last_ran: Moment },
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The keys are missing or due.
    #[default]
    Routine,
    /// A token named a `kid` that the keys lack.
    UnknownKid,
    /// The application called `refresh`.
    Manual,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Finished {
    pub(super) number: u64,
    pub(super) purpose: Purpose,
    /// Whether a cache on the way answered without asking the origin.
    pub(super) was_cached: bool,
}

/// How far fetches had come when a caller arrived.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    newest: u64,
    last_finished: u64,
}

impl State {
    pub(super) fn new(timing: Timing) -> Self {
        Self {
            timing,
            held: Held::default(),
            fetched_at: None,
            failure: None,
            failures_in_a_row: 0,
            due_at: None,
            overdue_at: None,
            failure_stands_until: None,
            cooldown_until: None,
            next_send_at: None,
            task: Task::Absent,
            newest: 0,
            last_finished: Finished::default(),
        }
    }

    pub(super) fn arrival(&self) -> Arrival {
        Arrival {
            newest: self.newest,
            last_finished: self.last_finished.number,
        }
    }

    /// The keys for a token with this `kid`, or its refusal. `None` if it must wait for a fetch.
    pub(super) fn answer(
        &self,
        kid: Option<&str>,
        now: Moment,
        arrival: Arrival,
    ) -> Option<Result<KeySet, Cause>> {
        if self.overdue_at.is_some_and(|at| now.has_reached(at)) {
            return None;
        }
        if self.has_usable(kid, now) {
            return Some(Ok(self.held.set.clone()));
        }
        let is_before = |end: Option<Instant>| end.is_some_and(|end| now.monotonic < end);
        let last = self.last_finished;
        if let Some(cause) = &self.failure {
            let has_waited_for_it = last.number > arrival.last_finished;
            let stands = has_waited_for_it || is_before(self.failure_stands_until);
            return stands.then(|| Err(self.unavailable(cause.clone(), now)));
        }
        // An older fetch, or a cache, may have answered from before the key was published.
        let was_looked_for = last.number > arrival.newest && !last.was_cached;
        (self.has_usable(None, now) && (was_looked_for || is_before(self.cooldown_until)))
            .then(|| Err(self.unknown_key(kid)))
    }

    /// The outcome of a manual fetch that began after `arrival`, once there is one.
    pub(super) fn manual_outcome(&self, arrival: Arrival) -> Option<Result<(), FetchError>> {
        let last = self.last_finished;
        (last.number > arrival.newest && last.purpose != Purpose::Routine)
            .then(|| self.failure.clone().map_or(Ok(()), Err))
    }

    /// `max_stale` goes by the monotonic clock, so that setting the time cannot cause an outage.
    pub(super) fn has_usable(&self, kid: Option<&str>, now: Moment) -> bool {
        let is_young = |at| now.monotonic < at + self.timing.max_stale;
        self.fetched_at.is_some_and(is_young) && self.held.set.has(kid)
    }

    /// Until when a request whose key is held needs nothing but the key set.
    pub(super) fn settled_until(&self, now: Moment) -> Option<Moment> {
        let stale_at = self.fetched_at? + self.timing.max_stale;
        let stale_at = now + stale_at.saturating_duration_since(now.monotonic);
        let until = self.overdue_at?.earliest(stale_at);
        match self.task {
            Task::Absent => None,
            Task::Sleeping => Some(until.earliest(self.due_at?)),
            Task::Fetching { .. } => Some(until),
        }
    }

    pub(super) fn is_due(&self, now: Moment) -> bool {
        self.due_at.is_some_and(|at| now.has_reached(at))
    }

    /// If a fetch is running that the caller can join, the time after which it would be stalled.
    pub(super) fn joinable_for(
        &self,
        wanted: Purpose,
        now: Moment,
        arrival: Arrival,
    ) -> Option<Duration> {
        let Task::Fetching { purpose, last_ran } = self.task else {
            return None;
        };
        // After a leak, only an answer that the origin gives from now on will do.
        let is_from_now_on = self.newest > arrival.newest && purpose != Purpose::Routine;
        if wanted == Purpose::Manual && !is_from_now_on {
            return None;
        }
        let left = self.timing.pause().checked_sub(now.since(last_ran));
        left.filter(|left| !left.is_zero())
    }

    /// Hands the schedule to the caller's task, which fetches first if there is a `purpose`.
    pub(super) fn begin(&mut self, purpose: Option<Purpose>, now: Moment) -> u64 {
        self.task = Task::Sleeping;
        if let Some(purpose) = purpose {
            let last_ran = now;
            self.task = Task::Fetching { purpose, last_ran };
            // Stands if the fetch is cut off, so that the background does not retry in a loop.
            let retry_at = now + self.timing.refetch_cooldown.min(self.period());
            let still_ahead = self.due_at.filter(|&at| !now.has_reached(at));
            self.due_at = still_ahead.or(Some(retry_at));
        }
        self.newest += 1;
        self.newest
    }

    pub(super) fn note_running(&mut self, number: u64, now: Moment) {
        if let Task::Fetching { last_ran, .. } = &mut self.task
            && number == self.newest
        {
            *last_ran = now;
        }
    }

    pub(super) fn note_sent(&mut self, now: Moment) {
        self.next_send_at = Some(now.monotonic + MIN_FETCH_GAP);
    }

    /// Records how a fetch ended, `at` the time for which its outcome speaks.
    pub(super) fn finish(&mut self, fetch: Finished, outcome: Result<(), Failed>, at: Moment) {
        let period = self.period();
        let cooldown = self.timing.refetch_cooldown;
        self.last_finished = fetch;
        let (delay, slack) = match outcome {
            Ok(()) => {
                (self.failure, self.failures_in_a_row) = (None, 0);
                self.fetched_at = Some(at.monotonic);
                // Any other fetch starts none, or a key published just after it would be refused.
                if fetch.purpose == Purpose::UnknownKid {
                    self.cooldown_until = Some(at.monotonic + cooldown);
                }
                (jittered(period), period)
            }
            Err(Failed { error, retry_after }) => {
                self.failure = Some(error);
                self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
                let failures = self.failures_in_a_row;
                let delay = self.timing.retry_delay(failures, period, retry_after);
                self.failure_stands_until = Some(at.monotonic + delay);
                // A retry may hang too, and on a running host that must not make the keys overdue.
                (
                    delay,
                    period.max(self.timing.fetch_timeout + self.timing.pause()),
                )
            }
        };
        self.due_at = Some(at + delay);
        self.overdue_at = Some(at + delay.max(period) + slack);
    }

    pub(super) fn unavailable(&self, cause: FetchError, now: Moment) -> Cause {
        let retry_at = self.failure_stands_until.unwrap_or(now.monotonic);
        let retry_after = retry_at.saturating_duration_since(now.monotonic);
        Cause::KeysUnavailable { cause, retry_after }
    }

    fn unknown_key(&self, kid: Option<&str>) -> Cause {
        match self.held.set.passed_over_as(kid) {
            Some(entry) => Cause::UnreadableKey(entry.to_string()),
            None => Cause::UnknownKey {
                kid: Excerpt::new(kid.unwrap_or_default()),
            },
        }
    }

    fn period(&self) -> Duration {
        self.timing.refresh_period(self.held.max_age_left())
    }
}

//! What is known about an issuer's keys, and what follows from it. No task, lock or network.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;

use super::{
    store::KeyStore,
    timing::{MIN_FETCH_GAP, Timing, jittered},
};
use crate::{
    clock::Moment,
    error::{Cause, Excerpt, FetchError},
    host::{HAS_BACKGROUND, Instant},
    keys::{fetch::Failed, read::key::KeySet},
};

const MAX_FETCHES_AWAITED: u8 = 2;

pub(super) struct State {
    pub(super) timing: Timing,
    pub(super) store: KeyStore,
    /// The date of the last good fetch.
    pub(super) fetched_at: Option<Instant>,
    /// Why the last fetch failed, if it did.
    pub(super) failure: Option<FetchError>,
    pub(super) failures_in_a_row: u32,
    /// The last fetch that failed after a pause, and its failure. It counts if a caller gives up.
    pub(super) excused: Option<(Fetch, Failed)>,
    /// When the next fetch is due. `None` until the issuer is first used.
    pub(super) due_at: Option<Moment>,
    /// From then on, requests wait for a fetch.
    overdue_at: Option<Moment>,
    /// Until then, callers that lack a key get the failure and cause no fetch.
    backoff_until: Option<Instant>,
    /// Until then, an unknown `kid` causes no fetch.
    cooldown_until: Option<Instant>,
    /// No fetch is sent before then.
    next_send_at: Option<Instant>,
    pub(super) task: Task,
    pub(super) newest: Newest,
    /// Each waiting caller holds a clone, so its count falls even if the caller is dropped.
    waiters: Arc<()>,
}

/// Fetches are numbered as they begin, and may overlap. These are the highest numbers so far.
#[derive(Default)]
pub(super) struct Newest {
    /// Only the task that began this one schedules the next.
    pub(super) begun: u64,
    /// Ended in any way, even without an outcome.
    pub(super) ended: u64,
    /// Its outcome is in the state, and that of any older fetch is thrown away.
    pub(super) recorded: u64,
    /// Succeeded, and asked caches on the way to revalidate.
    revalidated: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Task {
    Absent,
    Sleeping,
    Fetching { purpose: Purpose, ran_at: Moment },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The keys are missing or due. Only this kind of fetch lets a cache answer.
    Routine,
    /// A token named a `kid` that the keys lack. It starts the cooldown.
    UnknownKid,
    /// The application called `refresh`, or a caller is still waiting after one fetch.
    Revalidate,
}

/// A fetch that has ended.
#[derive(Clone, Copy)]
pub(super) struct Fetch {
    pub(super) number: u64,
    pub(super) purpose: Purpose,
    /// The age of its keys, or the backoff after its failure, is counted from then.
    pub(super) date: Moment,
    /// Whether it failed only after more than `fetch_timeout`, and so may be no fault of the server.
    pub(super) was_stretched: bool,
}

/// One call that may have to wait for keys.
#[derive(Default)]
pub(super) struct Caller {
    pub(super) arrived_after: u64,
    /// The number of the last fetch that it has joined or begun.
    pub(super) awaited: u64,
    fetches_awaited: u8,
    waiter: Option<Arc<()>>,
}

/// What a caller without an answer does.
pub(super) enum Plan {
    Join,
    Run,
    GiveUp,
}

/// What the newest task does.
pub(super) enum Next {
    Send(Purpose, Option<HeaderValue>),
    KeepGap(Instant),
    Rest(Instant),
}

impl State {
    pub(super) fn new(timing: Timing) -> Self {
        Self {
            timing,
            store: KeyStore::default(),
            fetched_at: None,
            failure: None,
            failures_in_a_row: 0,
            excused: None,
            due_at: None,
            overdue_at: None,
            backoff_until: None,
            cooldown_until: None,
            next_send_at: None,
            task: Task::Absent,
            newest: Newest::default(),
            waiters: Arc::default(),
        }
    }

    /// The keys for a token with this `kid`, or its refusal. `None` if it must wait for a fetch.
    /// Fetches with a number above `arrived_after` began after the caller came.
    pub(super) fn answer(
        &self,
        kid: Option<&str>,
        now: Moment,
        arrived_after: u64,
    ) -> Option<Result<KeySet, Cause>> {
        let has_had_a_fetch = self.newest.recorded > arrived_after;
        if !has_had_a_fetch && self.overdue_at.is_some_and(|at| now.has_reached(at)) {
            return None;
        }
        if self.has_usable(kid, now) {
            return Some(Ok(self.store.set.clone()));
        }
        let is_before = |end: Option<Instant>| end.is_some_and(|end| now.monotonic < end);
        if let Some(cause) = &self.failure {
            return (has_had_a_fetch || is_before(self.backoff_until))
                .then(|| Err(self.unavailable(cause.clone(), now)));
        }
        // An older fetch, or a cache, may have answered from before the key was published.
        let was_looked_for = self.newest.revalidated > arrived_after;
        (self.has_usable(None, now) && (was_looked_for || is_before(self.cooldown_until)))
            .then(|| Err(self.unknown_key(kid)))
    }

    /// The answer to `refresh`. `None` if it must wait for a fetch.
    pub(super) fn refreshed(&self, arrived_after: u64) -> Option<Result<(), FetchError>> {
        match &self.failure {
            _ if self.newest.revalidated > arrived_after => Some(Ok(())),
            Some(error) if self.newest.recorded > arrived_after => Some(Err(error.clone())),
            _ => None,
        }
    }

    /// `max_stale` goes by the monotonic clock, so that setting the time cannot cause an outage.
    pub(super) fn has_usable(&self, kid: Option<&str>, now: Moment) -> bool {
        let is_young = |at| now.monotonic < at + self.timing.max_stale;
        self.fetched_at.is_some_and(is_young) && self.store.set.has(kid)
    }

    /// Until when a request whose key is held needs nothing but the key set.
    pub(super) fn settled_until(&self, now: Moment) -> Option<Moment> {
        let stale_at = self.fetched_at? + self.timing.max_stale;
        let stale_at = now + stale_at.saturating_duration_since(now.monotonic);
        let until = self.overdue_at?.earliest(stale_at);
        match self.task {
            Task::Absent => None,
            Task::Sleeping => Some(until.earliest(self.due_at?)),
            // A Worker's fetch may stop without notice, so each request looks whether it has.
            Task::Fetching { .. } => HAS_BACKGROUND.then_some(until),
        }
    }

    pub(super) fn has_waiters(&self) -> bool {
        Arc::strong_count(&self.waiters) > 1
    }

    pub(super) fn is_due(&self, now: Moment) -> bool {
        self.due_at.is_some_and(|at| now.has_reached(at))
    }

    /// For how long the newest fetch has not run, if it is under way.
    pub(super) fn fetch_idle_for(&self, now: Moment) -> Option<Duration> {
        match self.task {
            Task::Fetching { ran_at, .. } => Some(now.since(ran_at)),
            Task::Absent | Task::Sleeping => None,
        }
    }

    /// The rules for waiting. A caller waits through two fetches at most, and joins one that is under
    /// way if it can. Whoever begins the second, `begin` keeps caches from answering it.
    pub(super) fn plan(&mut self, caller: &mut Caller, purpose: Purpose, now: Moment) -> Plan {
        if caller.fetches_awaited == MAX_FETCHES_AWAITED {
            return Plan::GiveUp;
        }
        let (newest, idle_for) = (self.newest.begun, self.fetch_idle_for(now));
        let is_under_way = idle_for.is_some_and(|gap| !self.timing.is_pause(gap));
        // `refresh` needs an answer that the origin gives from now on.
        let is_too_old = purpose == Purpose::Revalidate && newest <= caller.arrived_after;
        let plan = if is_under_way && newest > caller.awaited && !is_too_old {
            Plan::Join
        } else {
            self.begin(Some(purpose), now);
            Plan::Run
        };
        caller.fetches_awaited += 1;
        caller.awaited = self.newest.begun;
        caller.waiter = Some(Arc::clone(&self.waiters));
        plan
    }

    /// Hands the schedule to a task, which fetches first if there is a `purpose`.
    pub(super) fn begin(&mut self, purpose: Option<Purpose>, now: Moment) -> u64 {
        self.task = Task::Sleeping;
        if let Some(mut purpose) = purpose {
            // This is a waiting caller's second fetch and its last, so no cache may answer it.
            if purpose == Purpose::Routine && self.has_waiters() {
                purpose = Purpose::Revalidate;
            }
            let ran_at = now;
            self.task = Task::Fetching { purpose, ran_at };
            // If this fetch leaves no outcome, the task retries then and not in a loop.
            let retry_at = now + self.timing.refetch_cooldown.min(self.period());
            let still_ahead = self.due_at.filter(|&at| !now.has_reached(at));
            self.due_at = still_ahead.or(Some(retry_at));
        }
        self.newest.begun += 1;
        self.newest.begun
    }

    /// If the answer is to send, this notes that the fetch is sent `now`.
    pub(super) fn next_for_task(&mut self, now: Moment) -> Option<Next> {
        let Task::Fetching { purpose, .. } = self.task else {
            return Some(Next::Rest(self.due_at?.monotonic));
        };
        if let Some(at) = self.next_send_at.filter(|&at| now.monotonic < at) {
            return Some(Next::KeepGap(at));
        }
        self.next_send_at = Some(now.monotonic + MIN_FETCH_GAP);
        self.note_running(self.newest.begun, now);
        Some(Next::Send(purpose, self.store.etag.clone()))
    }

    pub(super) fn note_running(&mut self, number: u64, now: Moment) {
        if let Task::Fetching { ran_at, .. } = &mut self.task
            && number == self.newest.begun
        {
            *ran_at = now;
        }
    }

    /// Takes in a fetch's outcome, and sets the time of the next.
    pub(super) fn record(&mut self, fetch: Fetch, outcome: Result<(), Failed>) {
        let (period, at) = (self.period(), fetch.date);
        self.newest.recorded = fetch.number;
        let (delay, slack) = match outcome {
            Ok(()) => {
                (self.failure, self.failures_in_a_row) = (None, 0);
                self.fetched_at = Some(at.monotonic);
                if fetch.purpose != Purpose::Routine {
                    self.newest.revalidated = fetch.number;
                }
                // If every fetch started the cooldown, a key published just after a refresh would be refused.
                if fetch.purpose == Purpose::UnknownKid {
                    self.cooldown_until = Some(at.monotonic + self.timing.refetch_cooldown);
                }
                (jittered(period), period)
            }
            Err(failed) => {
                self.failure = Some(failed.error);
                self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
                let failures = self.failures_in_a_row;
                let delay = self
                    .timing
                    .retry_delay(failures, period, failed.retry_after);
                self.backoff_until = Some(at.monotonic + delay);
                // A retry may hang too, and on a running host that must not make the keys overdue.
                let (ticks, tick) = self.timing.waiting_ticks();
                (delay, period.max(tick * ticks))
            }
        };
        self.due_at = Some(at + delay);
        if !fetch.was_stretched || self.overdue_at.is_none() {
            self.overdue_at = Some(at + delay.max(period) + slack);
        }
    }

    pub(super) fn unavailable(&self, cause: FetchError, now: Moment) -> Cause {
        let retry_at = self.backoff_until.unwrap_or(now.monotonic);
        let retry_after = retry_at.saturating_duration_since(now.monotonic);
        Cause::KeysUnavailable { cause, retry_after }
    }

    fn unknown_key(&self, kid: Option<&str>) -> Cause {
        match self.store.set.passed_over_as(kid) {
            Some(entry) => Cause::UnreadableKey(entry.to_string()),
            None => Cause::UnknownKey {
                kid: Excerpt::new(kid.unwrap_or_default()),
            },
        }
    }

    fn period(&self) -> Duration {
        self.timing.refresh_period(self.store.max_age_left())
    }
}

//! What is known about an issuer's keys, and the rules for when to fetch them and who must wait.
//!
//! The keys are *due* one refresh period after the last fetch, and a task then fetches them in the
//! background. After two periods they are *overdue*, and requests wait for that fetch.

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
    /// When the keys were last fetched, from which their age is counted.
    pub(super) fetched_at: Option<Instant>,
    /// Why the last fetch failed, if it did.
    pub(super) failure: Option<FetchError>,
    pub(super) failures_in_a_row: u32,
    /// The last fetch that got no answer while this process was frozen. The server may be well, so
    /// this counts as a failure only if a caller has waited through two fetches in vain.
    pub(super) excused: Option<(Fetch, Failed)>,
    /// When the next fetch is due. `None` until the issuer is first used.
    pub(super) due_at: Option<Moment>,
    /// When the keys become overdue.
    overdue_at: Option<Moment>,
    /// After a failure, a caller whose key is not held gets 503 until this time, with no new fetch.
    backoff_until: Option<Instant>,
    /// After a fetch for an unknown `kid`, another unknown one is simply refused until this time.
    cooldown_until: Option<Instant>,
    /// The earliest time for the next fetch, whatever the settings are.
    next_send_at: Option<Instant>,
    pub(super) task: Task,
    pub(super) newest: Newest,
    /// Counts the waiting callers. Each holds a clone, so one that is dropped stops counting.
    waiters: Arc<()>,
}

/// Fetches are numbered as they begin. They can overlap, since a new one starts if an older one is
/// stuck. Each field is the number of the newest fetch that has come that far.
#[derive(Default)]
pub(super) struct Newest {
    /// Has begun. Only its task goes on to schedule the next fetch, and older tasks end.
    pub(super) begun: u64,
    /// Has ended, even if it was stopped before it had keys or an error.
    pub(super) ended: u64,
    /// Has had its keys or its error stored. What an older fetch brings later is thrown away.
    pub(super) recorded: u64,
    /// Has brought keys that no cache on the way may have answered from its own copy.
    revalidated: u64,
}

/// What the background task is doing. `ran_at` is when its fetch last showed that it is running.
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
    /// Whether short freezes may have made it fail: it took longer than `fetch_timeout`, got no
    /// answer, and nobody was waiting. Such a failure does not put off the time when keys are overdue.
    pub(super) was_stretched: bool,
}

/// One call that may have to wait for keys.
#[derive(Default)]
pub(super) struct Caller {
    /// The number of the newest fetch that had begun when the caller came.
    pub(super) arrived_after: u64,
    /// The number of the last fetch that it has joined or begun.
    pub(super) awaited: u64,
    fetches_awaited: u8,
    waiter: Option<Arc<()>>,
}

/// Whether a caller that must wait joins the fetch that is under way, runs a new one, or gives up.
pub(super) enum Plan {
    Join,
    Run,
    GiveUp,
}

/// The task's next step: send a fetch, wait out the least gap between two, or rest until one is due.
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

    /// Until when a request whose key is held may use it without taking the lock and asking here.
    /// That ends when the keys are overdue or too old, or when a request must start a fetch.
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

    /// If a fetch is under way, the time since it last showed that it is running.
    pub(super) fn fetch_idle_for(&self, now: Moment) -> Option<Duration> {
        match self.task {
            Task::Fetching { ran_at, .. } => Some(now.since(ran_at)),
            Task::Absent | Task::Sleeping => None,
        }
    }

    /// Decides how a caller waits. It waits through two fetches at most. It joins the one that is
    /// under way, unless that seems frozen or the caller has already waited for it.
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

    /// Gives out the next number, to a task that then takes over from all older ones. With a
    /// `purpose` the task fetches at once, and without one it rests until the keys are due.
    pub(super) fn begin(&mut self, purpose: Option<Purpose>, now: Moment) -> u64 {
        self.task = Task::Sleeping;
        if let Some(mut purpose) = purpose {
            // Whoever still waits has had one fetch and gets only this one more, so no cache may answer.
            if purpose == Purpose::Routine && self.has_waiters() {
                purpose = Purpose::Revalidate;
            }
            let ran_at = now;
            self.task = Task::Fetching { purpose, ran_at };
            // A freeze can end this fetch with nothing stored, and the retry must not come at once.
            let retry_at = now + self.timing.refetch_cooldown.min(self.period());
            let still_ahead = self.due_at.filter(|&at| !now.has_reached(at));
            self.due_at = still_ahead.or(Some(retry_at));
        }
        self.newest.begun += 1;
        self.newest.begun
    }

    /// The task's next step. If that is to send a fetch, this notes that it is sent `now`.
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

    /// Stores a fetch's outcome, and sets when the keys are next due and overdue.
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
                // The keys must not become overdue while the retry hangs, or every request
                // would wait during an outage.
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

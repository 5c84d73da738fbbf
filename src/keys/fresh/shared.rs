//! What requests and fetches share: the state, its snapshot, and one fetch.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::sync::Notify;

use super::{
    state::{Fetch, Purpose, State, Task},
    ticks,
    timing::Timing,
};
use crate::{
    clock::{Clock, Moment},
    error::FetchError,
    host::Fault,
    keys::{
        fetch::{Failed, Fetched, Fetcher, Progress},
        read::key::KeySet,
    },
    telemetry,
};

const INTERRUPTED: &str = "the fetch was interrupted, or its keys were stale on arrival";

/// An issuer's state, and what changes it.
pub(super) struct Shared {
    pub(super) issuer_name: Arc<str>,
    pub(super) fetcher: Fetcher,
    pub(super) clock: Clock,
    pub(super) timing: Timing,
    /// All that a request with a known key reads.
    pub(super) snapshot: ArcSwap<Snapshot>,
    /// Wakes whoever waits for the state to change. On a Worker nobody waits on it.
    pub(super) changed: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) keys: KeySet,
    pub(super) settled_until: Option<Moment>,
}

impl Shared {
    pub(super) fn new(name: Arc<str>, fetcher: Fetcher, timing: Timing, clock: Clock) -> Self {
        Self {
            issuer_name: name,
            fetcher,
            clock,
            timing,
            snapshot: ArcSwap::default(),
            changed: Notify::new(),
            state: Mutex::new(State::new(timing)),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes every task end, as if a newer fetch had finished.
    pub(super) fn stop(&self) {
        let mut state = self.lock();
        state.newest.begun += 1;
        state.newest.recorded = state.newest.begun;
        self.publish(state, None);
    }

    /// Runs the fetch with this `number`, and records its outcome. Without a timer there is none.
    pub(super) async fn fetch(
        &self,
        number: u64,
        purpose: Purpose,
        etag: Option<HeaderValue>,
        sent_at: Moment,
    ) -> Result<(), Fault> {
        let timing = self.timing;
        let (mut now, mut was_paused) = (sent_at, false);
        let has_waiters = self.lock().has_waiters();
        let goes_on = || {
            let ran_at = std::mem::replace(&mut now, self.clock.moment());
            // After a pause, the network may have dropped the connection without a word.
            was_paused = timing.is_pause(now.since(ran_at));
            let mut state = self.lock();
            state.note_running(number, now);
            !was_paused && state.newest.recorded < number
        };
        let (fetcher, limit) = (&self.fetcher, timing.fetch_timeout);
        let progress = Progress::default();
        let fetching = fetcher.fetch(etag.clone(), purpose != Purpose::Routine, &progress);
        let outcome = ticks::run(fetching, timing.fetch_ticks(), goes_on).await?;
        // What is read late is dated back, a failure too, so that it cannot extend the keys' life.
        let date = match outcome {
            _ if was_paused => sent_at,
            Some(Ok(_)) => now.earliest(sent_at + limit),
            _ => now,
        };
        // A host that thaws only for moments stretches a fetch until its server hangs up. The keys
        // must then still become overdue, so that a caller waits, and keeps the host awake.
        let was_stretched = !has_waiters
            && now.since(sent_at) > limit
            && matches!(&outcome, Some(Err(error)) if !error.was_answered);
        let fetch = Fetch {
            number,
            purpose,
            date,
            was_stretched,
        };

        let mut state = self.lock();
        state.newest.ended = state.newest.ended.max(number);
        if state.newest.begun == number {
            state.task = Task::Sleeping;
        }
        match outcome.unwrap_or_else(|| Err(fetcher.timed_out(limit, &progress))) {
            _ if state.newest.recorded > number => {}
            // "Not modified" is about the set that was asked about, and another has replaced it.
            Ok(Fetched { entries: None, .. }) if state.store.etag != etag => {}
            Err(error) if was_paused && !error.was_answered => state.excused = Some((fetch, error)),
            outcome => {
                self.record(state, fetch, outcome, now);
                return Ok(());
            }
        }
        self.publish(state, Some(now));
        Ok(())
    }

    /// For a caller that has waited as long as it may. A very late runtime looks paused in every
    /// fetch, so its failures must count in the end.
    pub(super) fn last_answer<T>(
        &self,
        arrived_after: u64,
        answer: impl Fn(&State, Moment) -> Option<T>,
    ) -> Result<T, FetchError> {
        let (now, mut state) = (self.clock.moment(), self.lock());
        if answer(&state, now).is_none()
            && let Some((fetch, failed)) = state.excused.take()
            && fetch.number > arrived_after.max(state.newest.recorded)
        {
            self.record(state, fetch, Err(failed), now);
            state = self.lock();
        }
        answer(&state, now).ok_or_else(|| self.fetcher.url.error(INTERRUPTED))
    }

    /// Puts a fetch's outcome into the state, and logs it.
    fn record(
        &self,
        mut state: MutexGuard<'_, State>,
        fetch: Fetch,
        outcome: Result<Fetched, Failed>,
        now: Moment,
    ) {
        let (before, had_failed) = (state.store.set.clone(), state.failure.is_some());
        let unusable = |flaw| self.fetcher.no_usable_key(flaw);
        let outcome = outcome.and_then(|fetched| state.store.update(fetched).map_err(unusable));
        state.record(fetch, outcome);
        let (after, failure) = (state.store.set.clone(), state.failure.clone());
        let failures = state.failures_in_a_row;
        // A subscriber may be slow, or ask for the status, so the lock is let go first.
        self.publish(state, Some(now));

        let issuer = &self.issuer_name;
        match failure {
            Some(error) => telemetry::fetch_failed(issuer, &error, failures),
            None => telemetry::fetch_succeeded(issuer, had_failed),
        }
        if !after.has_the_keys_of(&before) {
            telemetry::keys_swapped(issuer, &after.ids());
        }
        let entries = after.passed_over.iter();
        for entry in entries.filter(|entry| !before.passed_over.contains(entry)) {
            telemetry::key_passed_over(issuer, entry);
        }
    }

    /// Takes the guard, so that snapshots are stored in the order of the changes. Without `now`,
    /// the next request consults the state.
    pub(super) fn publish(&self, state: MutexGuard<'_, State>, now: Option<Moment>) {
        self.snapshot.store(Arc::new(Snapshot {
            keys: state.store.set.clone(),
            settled_until: now.and_then(|now| state.settled_until(now)),
        }));
        drop(state);
        self.changed.notify_waiters();
    }
}

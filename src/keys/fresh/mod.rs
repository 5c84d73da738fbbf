//! An issuer's fetched keys, kept fresh on the request's path.
//!
//! A background task normally refreshes them. But a serverless host freezes the process between
//! requests, and a synchronous host drives its runtime only during a call. So each request checks
//! the time, and waits for a fetch if none has finished for two refresh periods. No caller waits
//! through more than two fetches.

mod state;
mod steps;
mod store;
mod task;
pub(crate) mod timing;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use state::{Fetch, Purpose, State, Task};
use task::Shared;
use timing::Timing;
use tokio::runtime::Handle;

use super::{
    fetch::Fetcher,
    read::key::{Key, KeySet},
};
use crate::{
    clock::{Clock, Moment},
    error::{Cause, FetchError},
    telemetry,
};

const NO_RUNTIME: &str = "fetching needs a Tokio runtime, and none is running on this thread";
const INTERRUPTED: &str = "the fetch was interrupted, or its keys were stale on arrival";

/// Dropping it ends the background task.
pub(crate) struct FreshKeys(Arc<Shared>);

pub(super) struct Report {
    pub(super) keys: KeySet,
    pub(super) is_ready: bool,
    pub(super) age: Option<Duration>,
    pub(super) failure: Option<FetchError>,
}

impl FreshKeys {
    pub(crate) fn new(name: Arc<str>, fetcher: Fetcher, timing: Timing, clock: Clock) -> Self {
        Self(Arc::new(Shared::new(name, fetcher, timing, clock)))
    }

    /// Whether `key` may verify now, without a wait.
    pub(super) fn trusts(&self, key: &Arc<Key>, now: SystemTime) -> bool {
        let now = Moment::at(now);
        self.read_settled(now, |keys| keys.holds(key))
            .unwrap_or_else(|| matches!(self.consult(None, now), Some(Ok(keys)) if keys.holds(key)))
    }

    /// The keys for a token with this `kid`, or its refusal. `None` if it must wait.
    pub(super) fn at_hand(
        &self,
        kid: Option<&str>,
        now: SystemTime,
    ) -> Option<Result<KeySet, Cause>> {
        let now = Moment::at(now);
        let found = self.read_settled(now, |keys| keys.has(kid).then(|| keys.clone()));
        found.flatten().map(Ok).or_else(|| self.consult(kid, now))
    }

    /// Whether `key` is in the set, however old that is.
    pub(super) fn holds(&self, key: &Arc<Key>) -> bool {
        self.0.snapshot.load().keys.holds(key)
    }

    /// As [`at_hand`](Self::at_hand), after whatever fetches that takes. Dropping the future
    /// cancels none of them.
    pub(super) async fn wait_for(&self, kid: Option<&str>) -> Result<KeySet, Cause> {
        if let Some(answer) = self.at_hand(kid, self.0.clock.now()) {
            return answer;
        }
        let purpose = |state: &State, now| {
            if state.has_usable(None, now) && !state.has_usable(kid, now) {
                Purpose::UnknownKid
            } else {
                Purpose::Routine
            }
        };
        let answer = |state: &State, now, arrived_after| state.answer(kid, now, arrived_after);
        let waited = self.wait(purpose, answer).await;
        waited.unwrap_or_else(|error| self.answer_without_a_fetch(kid, error))
    }

    pub(crate) async fn warm_up(&self) -> Result<(), FetchError> {
        match self.wait_for(None).await {
            Err(Cause::KeysUnavailable { cause, .. }) => Err(cause),
            _ => Ok(()),
        }
    }

    /// Makes sure of a fetch that begins after this call. Does nothing for an unused issuer.
    pub(crate) async fn refresh(&self) -> Result<(), FetchError> {
        if self.0.lock().due_at.is_none() {
            return Ok(());
        }
        let answer = |state: &State, _, arrived_after| state.refreshed(arrived_after);
        self.wait(|_, _| Purpose::Revalidate, answer).await?
    }

    /// Without its query, which may hold a secret.
    pub(super) fn url(&self) -> &str {
        &self.0.fetcher.url.shown
    }

    pub(super) fn report(&self) -> Report {
        let now = self.0.clock.moment();
        let state = self.0.lock();
        Report {
            keys: state.store.set.clone(),
            is_ready: state.has_usable(None, now),
            age: state.fetched_at.map(|at| now.monotonic.duration_since(at)),
            failure: state.failure.clone(),
        }
    }

    /// The path of every good request: no lock, and nothing written that other threads read.
    fn read_settled<T>(&self, now: Moment, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        let snapshot = self.0.snapshot.load();
        (!now.has_reached(snapshot.settled_until?)).then(|| read(&snapshot.keys))
    }

    /// Answers from the state, and replaces a background task that is gone, or asleep past its time.
    #[cold]
    fn consult(&self, kid: Option<&str>, now: Moment) -> Option<Result<KeySet, Cause>> {
        let state = self.0.lock();
        let answer = state.answer(kid, now, state.newest.begun)?;
        let purpose = match (state.task, state.is_due(now)) {
            (Task::Absent | Task::Sleeping, true) => Some(Purpose::Routine),
            (Task::Absent, false) => None,
            _ => return Some(answer),
        };
        if let Ok(runtime) = Handle::try_current() {
            self.0.spawn(state, purpose, now, &runtime);
        }
        Some(answer)
    }

    /// Waits through at most two fetches for an answer, joining each or starting it.
    async fn wait<T>(
        &self,
        purpose: impl Fn(&State, Moment) -> Purpose,
        answer: impl Fn(&State, Moment, u64) -> Option<T>,
    ) -> Result<T, FetchError> {
        let (shared, steps) = (&self.0, self.0.timing.waiting_steps());
        let (url, arrived_after) = (&shared.fetcher.url, shared.lock().newest.begun);
        let answer = |state: &State, now| answer(state, now, arrived_after);
        let (mut number, mut waiter) = (0, None);
        for _fetch in 0..2 {
            number = {
                let (now, state) = (shared.clock.moment(), shared.lock());
                if let Some(answer) = answer(&state, now) {
                    return Ok(answer);
                }
                let runtime = Handle::try_current().map_err(|_| url.error(NO_RUNTIME))?;
                let (purpose, newest) = (purpose(&state, now), state.newest.begun);
                // `refresh` needs an answer that the origin gives from now on.
                let is_too_old = purpose == Purpose::Revalidate && newest <= arrived_after;
                if state.is_fetching(now) && newest > number && !is_too_old {
                    newest
                } else {
                    shared.spawn(state, Some(purpose), now, &runtime)
                }
            };
            waiter.get_or_insert_with(|| Arc::clone(&shared.lock().waiters));
            let is_over = |s: &State, now| s.newest.ended >= number || answer(s, now).is_some();
            steps::run(shared.until(is_over), steps, || true).await;
        }
        // A very late runtime looks paused in every fetch, so its failures must count in the end.
        let (now, mut state) = (shared.clock.moment(), shared.lock());
        if answer(&state, now).is_none()
            && let Some((fetch, failed)) = state.excused.take()
            && fetch.number > arrived_after.max(state.newest.recorded)
        {
            shared.record(state, Fetch { date: now, ..fetch }, Err(failed), now);
            state = shared.lock();
        }
        answer(&state, now).ok_or_else(|| url.error(INTERRUPTED))
    }

    /// For a caller that could get no fetch done. Overdue keys serve, and the operator is told. No
    /// backoff starts, since the server is not at fault and the next caller may be able to fetch.
    fn answer_without_a_fetch(
        &self,
        kid: Option<&str>,
        error: FetchError,
    ) -> Result<KeySet, Cause> {
        let now = self.0.clock.moment();
        let mut state = self.0.lock();
        if !state.has_usable(kid, now) {
            return Err(state.unavailable(error, now));
        }
        let keys = state.store.set.clone();
        let earlier = state.failure.replace(error.clone());
        drop(state);
        if earlier.is_none() {
            telemetry::fetch_failed(&self.0.issuer_name, &error, 1);
        }
        Ok(keys)
    }
}

impl Drop for FreshKeys {
    fn drop(&mut self) {
        self.0.stop();
    }
}

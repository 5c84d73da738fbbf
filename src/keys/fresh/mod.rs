//! An issuer's fetched keys, kept fresh on the request's path.
//!
//! A background task normally refreshes them. But a serverless host freezes the process between
//! requests, and a synchronous host drives its runtime only during a call. So each request checks
//! the time, and waits for a fetch if none has finished for two refresh periods.

mod held;
mod state;
mod task;
mod timeout;
pub(crate) mod timing;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use state::{Arrival, Purpose, State, Task};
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

/// Ends the wait on a runtime that has shut down, or is too overloaded to finish any fetch.
const MAX_FETCHES_PER_CALLER: u32 = 16;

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
        let answer = |state: &State, now, arrival| state.answer(kid, now, arrival);
        let waited = self.fetch_until(purpose, answer).await;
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
        let outcome = |state: &State, _, arrival| state.manual_outcome(arrival);
        self.fetch_until(|_, _| Purpose::Manual, outcome).await?
    }

    /// Without its query, which may hold a secret.
    pub(super) fn url(&self) -> &str {
        &self.0.fetcher.url.shown
    }

    pub(super) fn report(&self) -> Report {
        let now = self.0.clock.moment();
        let state = self.0.lock();
        Report {
            keys: state.held.set.clone(),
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

    /// Answers from the state, and replaces a background task that is gone or has overslept.
    #[cold]
    fn consult(&self, kid: Option<&str>, now: Moment) -> Option<Result<KeySet, Cause>> {
        let state = self.0.lock();
        let answer = state.answer(kid, now, state.arrival())?;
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

    /// Joins the fetch that runs, or starts one, until there is an answer.
    async fn fetch_until<T>(
        &self,
        purpose: impl Fn(&State, Moment) -> Purpose,
        answer: impl Fn(&State, Moment, Arrival) -> Option<T>,
    ) -> Result<T, FetchError> {
        let arrival = self.0.lock().arrival();
        let mut started = 0;
        loop {
            let (changed, now) = (self.0.changed.notified(), self.0.clock.moment());
            let time_until_stall = {
                let state = self.0.lock();
                if let Some(answer) = answer(&state, now, arrival) {
                    return Ok(answer);
                }
                let url = &self.0.fetcher.url;
                let runtime = Handle::try_current().map_err(|_| url.error(NO_RUNTIME))?;
                let purpose = purpose(&state, now);
                let Some(time) = state.joinable_for(purpose, now, arrival) else {
                    started += 1;
                    if started > MAX_FETCHES_PER_CALLER {
                        return Err(url.error(INTERRUPTED));
                    }
                    self.0.spawn(state, Some(purpose), now, &runtime);
                    continue;
                };
                time
            };
            let _ = tokio::time::timeout(time_until_stall, changed).await;
        }
    }

    /// Overdue keys serve as after a failed fetch, and the operator is told. No cooldown starts,
    /// since the server is not at fault and the next caller may be able to fetch.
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
        let (keys, earlier) = (state.held.set.clone(), state.failure.replace(error.clone()));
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

//! An issuer's fetched keys, kept fresh on the request's path.
//!
//! A background task normally refreshes them. But a serverless host freezes the process between
//! requests, and a synchronous host drives its runtime only during a call. So each request checks
//! the time, and waits for a fetch if none has finished for two refresh periods. No caller waits
//! through more than two fetches.
//!
//! A Cloudflare Worker has no background, so there a task ends with its one fetch, and the request
//! that finds the keys due starts the next.

mod shared;
mod state;
mod store;
mod task;
mod ticks;
pub(crate) mod timing;
mod wait;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use shared::Shared;
use state::{Purpose, State};
use timing::Timing;

use super::{
    fetch::Fetcher,
    read::key::{Key, KeySet},
};
use crate::{
    clock::{Clock, Moment},
    error::{Cause, FetchError},
    host::HAS_BACKGROUND,
    telemetry,
};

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

    /// As [`at_hand`](Self::at_hand), after whatever fetches that takes.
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
        let waited = self.0.wait(purpose, answer).await;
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
        self.0.wait(|_, _| Purpose::Revalidate, answer).await?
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

    /// Answers from the state, and starts a fetch that is due. `None` if the caller must wait.
    #[cold]
    fn consult(&self, kid: Option<&str>, now: Moment) -> Option<Result<KeySet, Cause>> {
        if !HAS_BACKGROUND {
            self.0.notice_stopped_fetch(now);
        }
        let state = self.0.lock();
        let answer = state.answer(kid, now, state.newest.begun)?;
        self.0.keep_fresh(state, now);
        Some(answer)
    }

    /// For a caller that could get no fetch done. If overdue keys serve, the operator is told. No
    /// backoff starts, since the server is not at fault and the next caller may be able to fetch.
    fn answer_without_a_fetch(
        &self,
        kid: Option<&str>,
        error: FetchError,
    ) -> Result<KeySet, Cause> {
        let now = self.0.clock.moment();
        let mut state = self.0.lock();
        // A Worker's fetch can stop with a client's request, and that must keep no withdrawn key alive.
        if !(HAS_BACKGROUND && state.has_usable(kid, now)) {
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

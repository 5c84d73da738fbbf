//! The background task: it fetches, sleeps until the next fetch is due, and does so again.
//!
//! No promise rests on it. A caller that finds it gone or stalled starts another on its own
//! runtime, and the older one ends when it next runs.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::{runtime::Handle, sync::Notify, time};

use super::{
    state::{Finished, Purpose, State, Task},
    timeout::{self, Ending},
    timing::Timing,
};
use crate::{
    clock::{Clock, Moment},
    keys::{
        fetch::{Failed, Fetched, Fetcher},
        read::key::KeySet,
    },
    telemetry,
};

/// What requests and the task share.
pub(super) struct Shared {
    pub(super) issuer_name: Arc<str>,
    pub(super) fetcher: Fetcher,
    pub(super) clock: Clock,
    /// All that a request with a known key reads.
    pub(super) snapshot: ArcSwap<Snapshot>,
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
            snapshot: ArcSwap::default(),
            changed: Notify::new(),
            state: Mutex::new(State::new(timing)),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts a task on `runtime`, which fetches at once if there is a `purpose`.
    pub(super) fn spawn(
        self: &Arc<Self>,
        mut state: MutexGuard<'_, State>,
        purpose: Option<Purpose>,
        now: Moment,
        runtime: &Handle,
    ) {
        let number = state.begin(purpose, now);
        // A runtime that has shut down drops a new task at once, and the drop takes the lock.
        self.publish(state, Some(now));
        let shared = Arc::clone(self);
        runtime.spawn(Refresher { shared, number }.run(purpose));
    }

    /// Makes every task end, as if a newer fetch had finished.
    pub(super) fn stop(&self) {
        let mut state = self.lock();
        state.newest += 1;
        state.last_finished.number = state.newest;
        self.publish(state, None);
    }

    /// Takes the guard, so that snapshots are stored in the order of the changes. Without `now`,
    /// the next request consults the state.
    fn publish(&self, state: MutexGuard<'_, State>, now: Option<Moment>) {
        self.snapshot.store(Arc::new(Snapshot {
            keys: state.held.set.clone(),
            settled_until: now.and_then(|now| state.settled_until(now)),
        }));
        drop(state);
        self.changed.notify_waiters();
    }
}

struct Refresher {
    shared: Arc<Shared>,
    number: u64,
}

impl Refresher {
    async fn run(mut self, mut purpose: Option<Purpose>) -> Option<()> {
        loop {
            if let Some(purpose) = purpose {
                self.fetch(purpose).await?;
            }
            self.number = self.sleep_until_due().await?;
            purpose = Some(Purpose::Routine);
        }
    }

    /// The state, unless a newer task has taken over.
    fn lock_if_newest(&self) -> Option<MutexGuard<'_, State>> {
        Some(self.shared.lock()).filter(|state| state.newest == self.number)
    }

    /// Returns the number of the fetch that is then due.
    async fn sleep_until_due(&self) -> Option<u64> {
        loop {
            let (changed, now) = (self.shared.changed.notified(), self.shared.clock.moment());
            let due_at = {
                let mut state = self.lock_if_newest()?;
                if state.is_due(now) {
                    let number = state.begin(Some(Purpose::Routine), now);
                    self.shared.publish(state, Some(now));
                    return Some(number);
                }
                state.due_at?.monotonic
            };
            let _ = time::timeout_at(due_at, changed).await;
        }
    }

    async fn fetch(&self, purpose: Purpose) -> Option<()> {
        let Shared { fetcher, clock, .. } = &*self.shared;
        let (etag, timing) = self.wait_for_the_gap().await?;
        // A task that was only slow goes on beside its successor, or under load none would finish.
        let is_wanted = |now| {
            let mut state = self.shared.lock();
            state.note_running(self.number, now);
            state.last_finished.number < self.number
        };
        let fetching = fetcher.fetch(etag.clone(), purpose != Purpose::Routine);
        let ending = timeout::run(fetching, timing, clock, is_wanted).await;
        let now = clock.moment();
        let outcome = match ending {
            Ending::Succeeded(fetched, at) => Some((Ok(fetched), at)),
            Ending::Failed(failed) => Some((Err(failed), now)),
            Ending::TimedOut => {
                let cause = format!("timed out after {:?}", timing.fetch_timeout);
                Some((Err(fetcher.failure(&cause)), now))
            }
            Ending::CutOff => None,
        };
        let mut state = self.shared.lock();
        if state.newest == self.number {
            state.task = Task::Sleeping;
        }
        // "Not modified" speaks only of the set that was held when it was asked for.
        let is_about_another_set = state.held.etag != etag
            && matches!(&outcome, Some((Ok(Fetched { entries: None, .. }), _)));
        let is_news = state.last_finished.number < self.number && !is_about_another_set;
        match outcome.filter(|_| is_news) {
            Some((outcome, at)) => self.record(state, purpose, outcome, at, now),
            None => self.shared.publish(state, Some(now)),
        }
        Some(())
    }

    /// Waits until the limit on the rate of fetches lets this one be sent.
    async fn wait_for_the_gap(&self) -> Option<(Option<HeaderValue>, Timing)> {
        loop {
            let now = self.shared.clock.moment();
            let send_at = {
                let mut state = self.lock_if_newest()?;
                state.note_running(self.number, now);
                match state.next_send_at {
                    Some(at) if now.monotonic < at => at,
                    _ => {
                        state.note_sent(now);
                        return Some((state.held.etag.clone(), state.timing));
                    }
                }
            };
            time::sleep_until(send_at).await;
        }
    }

    fn record(
        &self,
        mut state: MutexGuard<'_, State>,
        purpose: Purpose,
        outcome: Result<Fetched, Failed>,
        at: Moment,
        now: Moment,
    ) {
        let (before, had_failed) = (state.held.set.clone(), state.failure.is_some());
        let is_aged = outcome.as_ref().is_ok_and(|fetched| !fetched.age.is_zero());
        let finished = Finished {
            number: self.number,
            purpose,
            was_cached: is_aged && purpose == Purpose::Routine,
        };
        let outcome = outcome.and_then(|fetched| {
            let unusable = |flaw| format!("the response has no usable key: {flaw}");
            let updated = state.held.update(fetched);
            updated.map_err(|flaw| self.shared.fetcher.failure(&unusable(flaw)))
        });
        state.finish(finished, outcome, at);
        let (after, failure) = (state.held.set.clone(), state.failure.clone());
        let failures = state.failures_in_a_row;
        // A subscriber may be slow, or ask for the status, so the lock is let go first.
        self.shared.publish(state, Some(now));

        let issuer = &self.shared.issuer_name;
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
}

/// Runs when the runtime shuts down. The next request starts a new task.
impl Drop for Refresher {
    fn drop(&mut self) {
        if let Some(mut state) = self.lock_if_newest() {
            state.task = Task::Absent;
            self.shared.publish(state, None);
        }
    }
}

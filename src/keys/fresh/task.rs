//! The task that runs a fetch. On a server it then sleeps until the next is due, and runs that too.
//!
//! It may stop at any time. A caller that finds it gone or paused starts another on its own runtime,
//! and the older one ends once it has no fetch to finish.

use std::sync::{Arc, MutexGuard};

use super::{
    shared::Shared,
    state::{Next, Purpose, State, Task},
};
use crate::{
    clock::Moment,
    host::{self, HAS_BACKGROUND, Runtime},
    telemetry,
};

impl Shared {
    /// Replaces a task that is gone, or asleep past its time.
    pub(super) fn keep_fresh(self: &Arc<Self>, mut state: MutexGuard<'_, State>, now: Moment) {
        let purpose = match (state.task, state.is_due(now)) {
            (Task::Absent | Task::Sleeping, true) => Some(Purpose::Routine),
            (Task::Absent, false) => None,
            _ => return,
        };
        if let Some(runtime) = host::runtime() {
            state.begin(purpose, now);
            self.spawn(state, now, &runtime);
        }
    }

    /// A Worker can stop a fetch that nobody waits for. This logs that, and makes a refresh due again.
    pub(super) fn notice_stopped_fetch(&self, now: Moment) {
        let mut state = self.lock();
        if let Task::Fetching { purpose, ran_at } = state.task
            && self.timing.is_pause(now.since(ran_at))
        {
            state.task = Task::Absent;
            if purpose == Purpose::Routine {
                state.due_at = Some(now);
            }
            drop(state);
            telemetry::fetch_stopped(&self.issuer_name);
        }
    }

    /// Starts the task for what has just begun.
    pub(super) fn spawn(self: &Arc<Self>, state: MutexGuard<'_, State>, now: Moment, on: &Runtime) {
        let number = state.newest.begun;
        // A runtime that has shut down drops a new task at once, and the drop takes the lock.
        self.publish(state, Some(now));
        let shared = Arc::clone(self);
        on.spawn(Refresher { shared, number }.run());
    }

    /// Ends the wait for the newest fetch, and has the next request start another task.
    pub(super) fn task_is_gone(&self, mut state: MutexGuard<'_, State>) {
        (state.task, state.newest.ended) = (Task::Absent, state.newest.begun);
        self.publish(state, None);
    }

    fn lock_if_newest(&self, number: u64) -> Option<MutexGuard<'_, State>> {
        Some(self.lock()).filter(|state| state.newest.begun == number)
    }
}

struct Refresher {
    shared: Arc<Shared>,
    number: u64,
}

impl Refresher {
    /// Ends when a newer task has taken over, or when the host gives it no timer.
    async fn run(mut self) -> Option<()> {
        let _alive = host::keep_alive().inspect_err(telemetry::cannot_keep_alive);
        let shared = &*self.shared;
        loop {
            let (changed, now) = (shared.changed.notified(), shared.clock.moment());
            let next = {
                let mut state = shared.lock_if_newest(self.number)?;
                match state.next_for_task(now)? {
                    Next::Rest(_) if !HAS_BACKGROUND => return None,
                    Next::Rest(_) if state.is_due(now) => {
                        self.number = state.begin(Some(Purpose::Routine), now);
                        shared.publish(state, Some(now));
                        continue;
                    }
                    next => next,
                }
            };
            match next {
                Next::Send(purpose, etag) => {
                    let fetched = shared.fetch(self.number, purpose, etag, now).await;
                    fetched.inspect_err(telemetry::timer_refused).ok()?;
                }
                Next::KeepGap(until) => host::sleep_until(until).ok()?.await,
                Next::Rest(until) => _ = host::timeout_at(until, changed).ok()?.await,
            }
        }
    }
}

/// A server's task is dropped when its runtime shuts down, and a Worker's when its fetch is over.
impl Drop for Refresher {
    fn drop(&mut self) {
        if let Some(state) = self.shared.lock_if_newest(self.number)
            && (HAS_BACKGROUND || matches!(state.task, Task::Fetching { .. }))
        {
            self.shared.task_is_gone(state);
        }
    }
}

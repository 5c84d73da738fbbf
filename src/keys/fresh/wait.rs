//! How a caller waits for a fetch, on every host.

use std::{mem, sync::Arc, time::Duration};

use super::{
    shared::Shared,
    state::{Caller, Plan, Purpose, State},
    ticks,
};
use crate::{
    clock::Moment,
    error::FetchError,
    host::{self, Fault, HAS_BACKGROUND},
    telemetry,
};

const NO_RUNTIME: &str = "fetching needs a Tokio runtime, and none is running on this thread";

/// On a Worker, one request must not wake another: the runtime would run it as part of the first,
/// where it cannot read its own body. So a waiting request looks at the state this often.
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// How much later than a waiting caller's timer a running fetch's timer may fire.
const GRACE: Duration = Duration::from_millis(250);

impl Shared {
    /// Joins or starts fetches until `answer` gives one, or two fetches have passed. `purpose` says
    /// why a new one is needed. Dropping the future cancels no fetch.
    pub(super) async fn wait<T>(
        self: &Arc<Self>,
        purpose: impl Fn(&State, Moment) -> Purpose,
        answer: impl Fn(&State, Moment, u64) -> Option<T>,
    ) -> Result<T, FetchError> {
        // If the client hung up now, a Worker would stop this request without freeing its memory.
        let _alive = host::keep_alive();
        let (url, arrived_after) = (&self.fetcher.url, self.lock().newest.begun);
        let mut caller = Caller::default();
        caller.arrived_after = arrived_after;
        let answer = |state: &State, now| answer(state, now, arrived_after);
        loop {
            {
                let (now, mut state) = (self.clock.moment(), self.lock());
                if let Some(answer) = answer(&state, now) {
                    return Ok(answer);
                }
                let runtime = host::runtime().ok_or_else(|| url.error(NO_RUNTIME))?;
                let purpose = purpose(&state, now);
                match state.plan(&mut caller, purpose, now) {
                    Plan::Join => {}
                    Plan::Run => self.spawn(state, now, &runtime),
                    Plan::GiveUp => break,
                }
            }
            let is_over =
                |s: &State, now| s.newest.ended >= caller.awaited || answer(s, now).is_some();
            let waited = self.wait_for_one_fetch(is_over).await;
            let waited = waited.inspect_err(telemetry::timer_refused);
            waited.map_err(|fault| url.error(&fault.to_string()))?;
        }
        self.last_answer(arrived_after, answer)
    }

    /// Returns once the fetch `is_over`, or after a little more than `fetch_timeout`.
    async fn wait_for_one_fetch(
        &self,
        is_over: impl Fn(&State, Moment) -> bool,
    ) -> Result<(), Fault> {
        let watching = async {
            loop {
                let (changed, now) = (self.changed.notified(), self.clock.moment());
                if is_over(&self.lock(), now) {
                    return Ok(());
                } else if HAS_BACKGROUND {
                    changed.await;
                } else {
                    host::sleep(LOOK_EVERY)?.await;
                }
            }
        };
        let mut tick_began_at = self.clock.moment();
        let goes_on = || HAS_BACKGROUND || !self.end_stopped_fetch(&mut tick_began_at);
        let watched = ticks::run(watching, self.timing.waiting_ticks(), goes_on).await?;
        watched.unwrap_or(Ok(()))
    }

    /// A Worker can stop a fetch without running any of our code. But a running fetch notes the time
    /// at each [tick](ticks), on the same thread as the caller, whose own ticks are no shorter. So
    /// if a whole tick of the caller's has passed without such a note, the fetch has stopped.
    fn end_stopped_fetch(&self, tick_began_at: &mut Moment) -> bool {
        let (now, state) = (self.clock.moment(), self.lock());
        let (_, tick) = self.timing.waiting_ticks();
        let longest = tick.max(now.since(mem::replace(tick_began_at, now))) + GRACE;
        let has_stopped = state.fetch_idle_for(now).is_some_and(|gap| gap > longest);
        if has_stopped {
            self.task_is_gone(state);
            telemetry::fetch_stopped(&self.issuer_name);
        }
        has_stopped
    }
}

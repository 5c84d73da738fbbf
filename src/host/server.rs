//! A host with a Tokio runtime.

pub(crate) use std::convert::Infallible as Fault;
use std::{
    task::{Context, Poll, ready},
    time::{Duration, SystemTime},
};

pub(crate) use tokio::{
    runtime::{Handle as Runtime, Id as RuntimeId},
    task::AbortHandle,
    time::{Instant, Sleep},
};
use tokio::{
    task::coop,
    time::{self, Timeout},
};

pub(crate) const HAS_ENVIRONMENT: bool = true;

/// Whether a task can run for as long as it likes, wake any request, and tell when it is stopped.
pub(crate) const HAS_BACKGROUND: bool = true;

pub(crate) fn wall_time() -> SystemTime {
    SystemTime::now()
}

pub(crate) fn sleep(time: Duration) -> Result<Sleep, Fault> {
    Ok(time::sleep(time))
}

pub(crate) fn sleep_until(end: Instant) -> Result<Sleep, Fault> {
    Ok(time::sleep_until(end))
}

pub(crate) fn timeout<F: Future>(limit: Duration, work: F) -> Result<Timeout<F>, Fault> {
    Ok(time::timeout(limit, work))
}

pub(crate) fn timeout_at<F: Future>(end: Instant, work: F) -> Result<Timeout<F>, Fault> {
    Ok(time::timeout_at(end, work))
}

pub(crate) fn runtime() -> Option<Runtime> {
    Runtime::try_current().ok()
}

pub(crate) fn runtime_id() -> Option<RuntimeId> {
    runtime().map(|runtime| runtime.id())
}

/// No task here depends on a request.
pub(crate) struct KeepAlive;

pub(crate) fn keep_alive() -> Result<KeepAlive, Fault> {
    Ok(KeepAlive)
}

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
    tokio::spawn(task).abort_handle()
}

/// Whether a task that wakes itself lets other requests run first.
pub(crate) fn has_scheduler() -> bool {
    runtime().is_some()
}

/// Makes something that is always ready give its thread back now and then.
#[derive(Default)]
pub(crate) struct Budget {}

impl Budget {
    /// Pending if the budget is used up, and otherwise what `poll` gave.
    pub(crate) fn spend<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Poll<T>> {
        let turn = ready!(coop::poll_proceed(cx));
        let polled = poll(cx);
        if polled.is_ready() {
            turn.made_progress();
        }
        Poll::Ready(polled)
    }
}

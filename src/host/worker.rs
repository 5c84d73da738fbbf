//! A Cloudflare Worker. Each timer and task belongs to the request that made it, and stops with it.

use std::{
    panic::AssertUnwindSafe,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

pub(crate) use futures_util::future::AbortHandle;
use futures_util::future::{Either, FutureExt as _, select};
use js_sys::{
    Promise,
    futures::{future_to_promise, spawn_local},
};
use send_wrapper::SendWrapper;
use tokio::sync::oneshot;
use wasm_bindgen::prelude::*;
use web_sys::WorkerGlobalScope;
pub(crate) use web_time::Instant;

pub(crate) const HAS_ENVIRONMENT: bool = false;

pub(crate) const HAS_BACKGROUND: bool = false;

/// As many as Tokio allows a task.
const POLLS_PER_TURN: u8 = 128;

/// Why the runtime refused a call.
pub(crate) type Fault = String;

// Importing `waitUntil` by its name would keep a runtime that lacks it from starting.
#[wasm_bindgen(inline_js = "export * as workers from 'cloudflare:workers';")]
extern "C" {
    #[wasm_bindgen(catch, js_namespace = workers, js_name = waitUntil)]
    fn wait_until(promise: &Promise) -> Result<(), JsValue>;
}

// Those of `web-sys` take 32 bits, which hold neither a long wait nor every timer's id.
#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(catch, js_name = setTimeout)]
    fn set_timeout(ring: &Closure<dyn FnMut()>, millis: f64) -> Result<JsValue, JsValue>;

    #[wasm_bindgen(catch, js_name = clearTimeout)]
    fn clear_timeout(id: &JsValue) -> Result<(), JsValue>;
}

pub(crate) fn wall_time() -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(js_sys::Date::now() as u64)
}

pub(crate) struct Sleep {
    rung: oneshot::Receiver<()>,
    /// Its id and its callback.
    timer: SendWrapper<(JsValue, Closure<dyn FnMut()>)>,
}

/// The runtime allows a request, or a Durable Object, 10,000 timers at once.
pub(crate) fn sleep(time: Duration) -> Result<Sleep, Fault> {
    let (bell, rung) = oneshot::channel();
    let bell = AssertUnwindSafe(bell);
    let ring = Closure::once(move || _ = { bell }.0.send(()));
    // Rounded up, because on Cloudflare's network the clock may move only as far as the timer asked.
    let millis = time.as_nanos().div_ceil(1_000_000) as f64;
    let id = set_timeout(&ring, millis).map_err(describe)?;
    let timer = SendWrapper::new((id, ring));
    Ok(Sleep { rung, timer })
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.rung).poll(cx).map(drop)
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        _ = clear_timeout(&self.timer.0);
    }
}

pub(crate) fn sleep_until(end: Instant) -> Result<Sleep, Fault> {
    sleep(end.saturating_duration_since(Instant::now()))
}

pub(crate) fn timeout<F: Future>(
    limit: Duration,
    work: F,
) -> Result<impl Future<Output = Result<F::Output, ()>>, Fault> {
    let timer = sleep(limit)?;
    Ok(async {
        match select(pin!(work), timer).await {
            Either::Left((output, _)) => Ok(output),
            Either::Right(_) => Err(()),
        }
    })
}

pub(crate) fn timeout_at<F: Future>(
    end: Instant,
    work: F,
) -> Result<impl Future<Output = Result<F::Output, ()>>, Fault> {
    timeout(end.saturating_duration_since(Instant::now()), work)
}

pub(crate) struct Runtime;

pub(crate) fn runtime() -> Option<Runtime> {
    Some(Runtime)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RuntimeId;

pub(crate) fn runtime_id() -> Option<RuntimeId> {
    Some(RuntimeId)
}

impl Runtime {
    /// The task begins before this returns. A request has few connections and subrequests, and its
    /// handler must not be able to use them up ahead of a key fetch.
    pub(crate) fn spawn(&self, task: impl Future + 'static) {
        let mut task = Box::pin(task.map(drop));
        if (&mut task).now_or_never().is_none() {
            spawn_local(task);
        }
    }
}

/// Until this is dropped, the request that made it runs on, for up to 30 seconds after it has been
/// answered or its client has left.
pub(crate) type KeepAlive = oneshot::Sender<()>;

pub(crate) fn keep_alive() -> Result<KeepAlive, Fault> {
    let (alive, dropped) = oneshot::channel();
    let promise = future_to_promise(AssertUnwindSafe(dropped.map(|_| Ok(JsValue::UNDEFINED))));
    wait_until(&promise).map_err(describe)?;
    Ok(alive)
}

pub(crate) fn spawn(task: impl Future<Output = ()> + 'static) -> AbortHandle {
    let (task, handle) = futures_util::future::abortable(task);
    spawn_local(task.map(drop));
    handle
}

/// A task that wakes itself runs again before any timer or other request does.
pub(crate) fn has_scheduler() -> bool {
    false
}

/// Makes something that is always ready wait for a timer now and then, so that others can run.
#[derive(Default)]
pub(crate) struct Budget {
    polls: u8,
    pause: Option<Sleep>,
}

impl Budget {
    /// Pending if the budget is used up, and otherwise what `poll` gave.
    pub(crate) fn spend<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Poll<T>> {
        if self.polls == POLLS_PER_TURN {
            if self.pause.is_none() {
                self.pause = sleep(Duration::from_millis(1)).ok();
            }
            if let Some(pause) = &mut self.pause {
                ready!(Pin::new(pause).poll(cx));
            }
            *self = Self::default();
        }
        let polled = poll(cx);
        self.polls += u8::from(polled.is_ready());
        Poll::Ready(polled)
    }
}

pub(crate) fn global() -> WorkerGlobalScope {
    js_sys::global().unchecked_into()
}

/// What JavaScript has thrown, without its stack.
pub(crate) fn describe(thrown: JsValue) -> String {
    let message = thrown
        .dyn_ref::<js_sys::Error>()
        .map(|e| e.message().into());
    let text = message.unwrap_or(thrown).as_string();
    text.unwrap_or_else(|| "an error without a message".into())
}

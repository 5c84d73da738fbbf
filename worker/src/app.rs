//! The entry point of a Worker that serves an Axum router.

use std::{
    fmt,
    panic::AssertUnwindSafe,
    pin::pin,
    sync::{Arc, Mutex, PoisonError},
};

use axum::{Router, http::StatusCode, response::IntoResponse};
use futures_util::future::poll_immediate;
use tower_service::Service;
use tower_web3auth::Verifier;
use worker::{
    Context, Env, Result,
    js_sys::{Object, Promise},
    wasm_bindgen::{JsCast, JsValue},
    web_sys::{Request, Response},
};

use crate::{
    convert::{from_runtime, to_runtime},
    verifier,
};

/// Serves an Axum router. Keep it in a `static`, as [the crate's example](crate) does, so that an
/// instance's requests share the router.
///
/// - It builds the router for the first request, and again when a deploy has changed a variable or a
///   binding. Cloudflare may keep an instance across such a deploy.
/// - Each request has the [`Env`] and an `Arc<Context>` in its extensions, beside those of `worker`.
/// - It accepts headers that are not ASCII, such as `cf-ipcity: Genève`, which `worker` refuses.
/// - If a client hangs up, the handler gets 30 seconds to finish and free its memory.
pub struct App {
    build: fn(Verifier, &Env) -> Result<Router>,
    /// With the names and values of the bindings that it was made from.
    router: Mutex<Option<(Vec<JsValue>, Router)>>,
}

impl App {
    /// An app whose router `build` makes, from the instance's [`verifier`] and the bindings.
    pub const fn new(build: fn(Verifier, &Env) -> Result<Router>) -> Self {
        let router = Mutex::new(None);
        Self { build, router }
    }

    /// Answers one request. Return the result from your `#[event(fetch)]` function.
    ///
    /// # Errors
    ///
    /// If a variable is wrong, if your function cannot build the router, or if the reply cannot be
    /// sent. `worker` logs the error, and answers 500.
    pub async fn serve(&self, request: Request, env: Env, context: Context) -> Result<Response> {
        let mut router = self.router(&env)?;
        let context = Arc::new(context);
        let reply = async {
            let response = match from_runtime(&request) {
                Ok(mut request) => {
                    request.extensions_mut().insert(env);
                    request.extensions_mut().insert(context.clone());
                    router.call(request).await?
                }
                Err(_) => {
                    (StatusCode::BAD_REQUEST, "the URL or a header is malformed").into_response()
                }
            };
            to_runtime(response).await
        };
        keep_alive(&context, reply).await
    }

    fn router(&self, env: &Env) -> Result<Router> {
        let object: &Object = env.unchecked_ref();
        let (names, values) = (Object::keys(object), Object::values(object));
        let bindings = Vec::from_iter(names.iter().chain(values.iter()));
        let mut held = self.router.lock().unwrap_or_else(PoisonError::into_inner);
        match &*held {
            Some((made_from, router)) if *made_from == bindings => Ok(router.clone()),
            _ => {
                *held = None;
                // `with_state` prepares the routes once, and not for each request.
                let router = (self.build)(verifier(env)?, env)?.with_state(());
                *held = Some((bindings, router.clone()));
                Ok(router)
            }
        }
    }
}

impl fmt::Debug for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("App").finish_non_exhaustive()
    }
}

/// When a client hangs up, the runtime abandons its request and frees none of its memory. So work
/// that has to wait is given to `waitUntil`, which allows it 30 seconds more.
async fn keep_alive<T>(context: &Context, work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut work = pin!(work);
    if let Some(outcome) = poll_immediate(&mut work).await {
        return outcome;
    }
    let mut finish = None;
    // Without the wrapper, this does not build with `--panic-unwind`.
    let mut slot = AssertUnwindSafe(&mut finish);
    let finished = Promise::new(&mut move |resolve, _| **slot = Some(resolve));
    context.as_ref().wait_until(&finished)?;
    let outcome = work.await;
    if let Some(finish) = finish {
        finish.call0(&JsValue::UNDEFINED)?;
    }
    outcome
}

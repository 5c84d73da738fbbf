//! `tower-web3auth-worker`, in front of routes, events and objects that the examples lack.

mod club;
mod defaults;
mod object;

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use axum::{
    Extension, Router,
    body::{Body, Bytes},
    extract::{Path, Request},
    http::{StatusCode, header::SET_COOKIE, request::Parts},
    response::{AppendHeaders, IntoResponse},
    routing::{any, get, post},
};
use futures_util::stream;
use tower_web3auth::{
    AuthError, IdentityClaims, LoginCookie, TokenSource, Verifier, Web3AuthLayer,
};
use tower_web3auth_worker::{App, start_log, timeout, unavailable, variable};
use worker::{
    AbortSignal, Cf, Context, Delay, EncodeBody, Env, Fetch, HttpResponse, Result, ScheduleContext,
    ScheduledEvent, console_log, event, send::SendFuture, web_sys,
};

#[event(fetch)]
async fn fetch(request: web_sys::Request, env: Env, context: Context) -> Result<web_sys::Response> {
    static APP: App = App::new(app);
    static OTHER: App = App::new(|_, _| Ok(Router::new().fallback("the other app")));
    if request.url().ends_with("/own-log") {
        let log = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
        log.without_time().with_writer(|| OwnLog).init();
    }
    let is_other = request.url().ends_with("/other");
    let app = if is_other { &OTHER } else { &APP };
    app.serve(request, env, context).await
}

#[event(scheduled)]
async fn scheduled(_: ScheduledEvent, env: Env, _: ScheduleContext) {
    start_log(&env).unwrap();
    levels().await;
}

struct OwnLog;

impl io::Write for OwnLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        console_log!("own: {}", String::from_utf8_lossy(line).trim());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn app(verifier: Verifier, env: &Env) -> Result<Router> {
    let origin = variable(env, "APP_ORIGIN")?.ok_or("APP_ORIGIN: is not set")?;
    let sources = [TokenSource::authorization(), LoginCookie::new().source()];
    let issuer = async |claims: IdentityClaims| claims.issuer_name().to_owned();
    let status = async |Path(code)| StatusCode::from_u16(code).unwrap();
    Ok(Router::new()
        .route("/guarded", get(issuer))
        .route_layer(Web3AuthLayer::from(verifier.clone()).token_sources(sources))
        .nest("/defaults", defaults::routes(verifier))
        .route("/origin", get(origin))
        .route("/echo", any(echo))
        .route("/proxy/{host}", get(proxy))
        .route("/cookies/{length}", get(cookies))
        .route("/status/{code}", get(status))
        .route("/encoded", post(encoded))
        .route("/ticks", get(ticks))
        .route("/pause", get(pause))
        .route("/later", get(later))
        .route("/levels", get(levels))
        .route("/panic", get(panic))
        .route("/object", get(object::pass_on))
        .route("/clubs/{name}", get(club::enter)))
}

async fn echo(head: Parts, body: Bytes) -> impl IntoResponse {
    let city = [("x-city", head.headers["cf-ipcity"].clone())];
    let colo = head.extensions.get::<Cf>().unwrap().colo();
    let aborted = head.extensions.get::<AbortSignal>().unwrap().aborted();
    let facts = format!(
        "{} {} {:?} {colo} {aborted}",
        head.method,
        head.uri.query().unwrap(),
        head.version
    );
    (city, [("x-facts", facts)], body)
}

#[worker::send]
async fn proxy(Path(host): Path<String>, mut request: Request) -> Result<HttpResponse, AuthError> {
    *request.uri_mut() = format!("http://{host}/").parse().unwrap();
    let reply = async { Fetch::Request(request.try_into()?).send().await?.try_into() };
    let reply = timeout(Duration::from_secs(5), reply).await;
    reply.map_err(unavailable)
}

async fn cookies(Path(length): Path<usize>) -> impl IntoResponse {
    let cookies = AppendHeaders([(SET_COOKIE, "a=1"), (SET_COOKIE, "b=2")]);
    (cookies, "x".repeat(length))
}

/// The body is gzipped already, so the runtime must not do that again.
async fn encoded(body: Bytes) -> impl IntoResponse {
    let gzip = [("content-encoding", "gzip")];
    (Extension(EncodeBody::Manual), gzip, body)
}

async fn ticks() -> Body {
    Body::from_stream(stream::unfold(LogsItsDrop, async |guard| {
        pause().await;
        Some((Ok::<_, Infallible>("data: tick\n\n"), guard))
    }))
}

struct LogsItsDrop;

impl Drop for LogsItsDrop {
    fn drop(&mut self) {
        tracing::info!("the stream was dropped");
    }
}

/// A `Delay` wakes only the waker of its first poll.
async fn pause() {
    SendFuture::new(Delay::from(Duration::from_millis(10))).await;
}

async fn later(Extension(context): Extension<Arc<Context>>) {
    context.wait_until(async {
        pause().await;
        tracing::info!("after the reply");
    });
}

async fn levels() {
    tracing::error!("an error");
    tracing::warn!("a warning");
    tracing::info!("a note");
    tracing::debug!("a detail");
}

async fn panic() {
    panic!("on purpose");
}

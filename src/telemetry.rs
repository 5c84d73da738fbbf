//! Every log event and counter.
//!
//! An event that any client can cause is logged at `debug`. One that may be the server's fault is
//! logged at a higher level, and at a limited rate, so that requests cannot flood the log. A
//! counter's labels come from the code or the configuration, never from a request.

use std::{
    collections::BTreeMap,
    error::Error as _,
    fmt::Display,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use crate::{
    error::{AuthError, Cause, FetchError},
    host::{Fault, Instant},
};

/// How often a fault that every request may meet is logged.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

macro_rules! count {
    ($name:literal $(, $label:literal => $value:expr)*) => {
        #[cfg(feature = "metrics")]
        metrics::counter!($name $(, $label => $value)*).increment(1);
    };
}

pub(crate) fn accepted() {
    count!("web3auth_requests_total", "outcome" => "accepted");
}

pub(crate) fn anonymous(error: &AuthError) {
    if !matches!(error.cause(), Cause::MissingToken) {
        tracing::debug!(target: "tower_web3auth", %error, "let through as a guest");
    }
    count!("web3auth_requests_total", "outcome" => "anonymous");
}

pub(crate) fn refused(error: &AuthError) {
    tracing::debug!(target: "tower_web3auth", code = error.code(), %error, "refused");
    count!("web3auth_requests_total", "outcome" => error.code());
    warn_if_a_rule_failed(error);
}

pub(crate) fn recheck_failed(error: &AuthError) {
    tracing::debug!(target: "tower_web3auth", code = error.code(), %error, "recheck failed");
    warn_if_a_rule_failed(error);
}

/// The failure's own line cannot say this, since it leaves the source error out.
pub(crate) fn recheck_timed_out(period: Duration) {
    if is_time_to_repeat("recheck timed out") {
        tracing::warn!(target: "tower_web3auth", ?period, "a recheck outlasted its period");
    }
}

/// Only a rule's failure has a source error. The log leaves it out, since it may quote personal data.
fn warn_if_a_rule_failed(error: &AuthError) {
    if error.source().is_some() && is_time_to_repeat(error.code()) {
        tracing::warn!(target: "tower_web3auth", code = error.code(), "an access rule is failing");
    }
}

/// Logs an error that is always the programmer's mistake, and hands it back.
pub(crate) fn misused(error: AuthError) -> AuthError {
    if is_time_to_repeat(error.code()) {
        tracing::error!(target: "tower_web3auth", code = error.code(), %error, "a route is set up wrongly");
    }
    error
}

#[cfg_attr(target_arch = "wasm32", allow(dead_code))]
pub(crate) fn upgrade_without_runtime() {
    if is_time_to_repeat("upgrade without runtime") {
        tracing::error!(target: "tower_web3auth", "an upgrade fails, since only a Tokio runtime could close it when its login ends");
    }
}

pub(crate) fn nothing_accepted_yet(cause: &Cause) {
    if is_time_to_repeat("nothing accepted yet") {
        let error = AuthError::from(cause.clone());
        tracing::warn!(
            target: "tower_web3auth", code = error.code(), %error,
            "no token has been accepted yet; check the client id and the issuers"
        );
    }
}

pub(crate) fn local_issuer_trusted() {
    tracing::warn!(
        target: "tower_web3auth",
        "WEB3AUTH_CLIENT_ID is set for the local issuer, which logs in anyone as any user; keep its variables out of production"
    );
}

fn is_time_to_repeat(event: &'static str) -> bool {
    static NEXT: Mutex<BTreeMap<&str, Instant>> = Mutex::new(BTreeMap::new());
    let mut next = NEXT.lock().unwrap_or_else(PoisonError::into_inner);
    let now = Instant::now();
    let is_time = next.get(event).is_none_or(|&at| now >= at);
    if is_time {
        next.insert(event, now + REPEAT_AFTER);
    }
    is_time
}

pub(crate) fn signature_checked() {
    count!("web3auth_signature_checks_total");
}

pub(crate) fn cannot_check_signatures(error: &Fault) {
    if is_time_to_repeat("cannot check signatures") {
        tracing::error!(target: "tower_web3auth", %error, "WebCrypto failed, so a token was refused");
    }
}

pub(crate) fn timer_refused(error: &Fault) {
    if is_time_to_repeat("timer refused") {
        tracing::error!(target: "tower_web3auth", %error, "the runtime refused a timer");
    }
}

pub(crate) fn cannot_keep_alive(error: &Fault) {
    if is_time_to_repeat("cannot keep alive") {
        tracing::warn!(target: "tower_web3auth", %error, "waitUntil failed, so a key fetch may stop with its request");
    }
}

pub(crate) fn fetch_succeeded(issuer: &Arc<str>, recovered: bool) {
    if recovered {
        tracing::info!(target: "tower_web3auth", %issuer, "key fetches work again");
    }
    count!("web3auth_key_fetches_total", "issuer" => Arc::clone(issuer), "outcome" => "ok");
}

pub(crate) fn fetch_failed(issuer: &Arc<str>, error: &FetchError, failures: u32) {
    tracing::warn!(target: "tower_web3auth", %issuer, failures, %error, "key fetch failed");
    count!("web3auth_key_fetches_total", "issuer" => Arc::clone(issuer), "outcome" => "error");
}

pub(crate) fn fetch_stopped(issuer: &str) {
    if is_time_to_repeat("fetch stopped") {
        tracing::warn!(target: "tower_web3auth", %issuer, "a key fetch stopped without an answer");
    }
}

pub(crate) fn keys_swapped(issuer: &Arc<str>, key_ids: &[String]) {
    tracing::info!(target: "tower_web3auth", %issuer, ?key_ids, "keys swapped");
    count!("web3auth_key_swaps_total", "issuer" => Arc::clone(issuer));
}

pub(crate) fn key_passed_over(issuer: &str, reason: &impl Display) {
    tracing::warn!(target: "tower_web3auth", %issuer, %reason, "key passed over");
}

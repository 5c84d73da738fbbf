//! Every log event and counter.
//!
//! What a request can cause is logged at `debug`. Only fetches log above that, and the cooldown
//! bounds their rate. Labels come from the code or the configuration, never from a request.

use std::{fmt::Display, sync::Arc};

use crate::error::{AuthError, FetchError};

macro_rules! count {
    ($name:literal $(, $label:literal => $value:expr)*) => {
        #[cfg(feature = "metrics")]
        metrics::counter!($name $(, $label => $value)*).increment(1);
    };
}

pub(crate) fn accepted() {
    count!("web3auth_requests_total", "outcome" => "accepted");
}

pub(crate) fn anonymous() {
    count!("web3auth_requests_total", "outcome" => "anonymous");
}

pub(crate) fn refused(error: &AuthError) {
    tracing::debug!(target: "tower_web3auth", code = error.code(), %error, "refused");
    count!("web3auth_requests_total", "outcome" => error.code());
}

pub(crate) fn signature_checked() {
    count!("web3auth_signature_checks_total");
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

pub(crate) fn keys_swapped(issuer: &Arc<str>, key_ids: &[String]) {
    tracing::info!(target: "tower_web3auth", %issuer, ?key_ids, "keys swapped");
    count!("web3auth_key_swaps_total", "issuer" => Arc::clone(issuer));
}

pub(crate) fn key_passed_over(issuer: &str, reason: &impl Display) {
    tracing::warn!(target: "tower_web3auth", %issuer, %reason, "key passed over");
}

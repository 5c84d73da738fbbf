use std::{sync::Arc, time::Duration};

use super::{fresh::Report, source::KeySource};
use crate::{error::FetchError, issuer::Issuer};

/// The state of one issuer's keys when [`Verifier::status`](crate::Verifier::status) was called.
#[derive(Clone, Debug)]
pub struct KeyStatus {
    issuer: Issuer,
    issuer_name: Arc<str>,
    url: Option<String>,
    is_ready: bool,
    key_ids: Vec<String>,
    passed_over: Vec<String>,
    age: Option<Duration>,
    last_error: Option<FetchError>,
}

impl KeyStatus {
    /// Whose keys these are.
    pub fn issuer(&self) -> Issuer {
        self.issuer
    }

    /// The `iss` of its tokens.
    pub fn issuer_name(&self) -> &str {
        &self.issuer_name
    }

    /// The URL from which the keys are fetched, without its query, which may hold a secret. `None`
    /// for a verification key.
    pub fn url(&self) -> Option<&str> {
        self.url.as_deref()
    }

    /// Whether keys are held and are younger than `max_stale`.
    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    /// The key id, `kid`, of each key that is held. A key without an id is left out.
    pub fn key_ids(&self) -> &[String] {
        &self.key_ids
    }

    /// One sentence for each entry of the key set that cannot be used, with its `kid` and the
    /// reason. The wording may change.
    pub fn passed_over(&self) -> &[String] {
        &self.passed_over
    }

    /// The time since the last good fetch. It is `None` if no fetch has succeeded yet, and for a
    /// verification key.
    pub fn age(&self) -> Option<Duration> {
        self.age
    }

    /// Why the last fetch failed. `None` if it succeeded, or there was none.
    pub fn last_error(&self) -> Option<&FetchError> {
        self.last_error.as_ref()
    }

    pub(crate) fn new(issuer: Issuer, issuer_name: Arc<str>, source: &KeySource) -> Self {
        let report = match source {
            KeySource::Fetched(fresh) => fresh.report(),
            KeySource::Fixed(keys) => Report {
                keys: keys.clone(),
                is_ready: true,
                age: None,
                failure: None,
            },
        };
        let passed_over = report.keys.passed_over.iter();
        Self {
            issuer,
            issuer_name,
            url: source.fetched().map(|fresh| fresh.url().to_owned()),
            is_ready: report.is_ready,
            key_ids: report.keys.ids(),
            passed_over: passed_over.map(ToString::to_string).collect(),
            age: report.age,
            last_error: report.failure,
        }
    }
}

//! One fetch of a key set: the request, and what its response means.

#[cfg(feature = "fetch")]
pub(crate) mod built_in;
pub(crate) mod client;
pub(crate) mod url;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use client::{HttpClient, chain_of_causes};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use url::JwksUrl;

use super::read::{
    flaw::KeyFlaw,
    jwk::{self, Entries},
};
use crate::{
    error::{Excerpt, FetchError},
    padding::unpadded,
};

const USER_AGENT: &str = concat!("tower-web3auth/", env!("CARGO_PKG_VERSION"));

pub(crate) struct Fetcher {
    pub(crate) url: JwksUrl,
    pub(crate) client: HttpClient,
}

pub(super) struct Fetched {
    /// `None` if the server says that the keys held are current.
    pub(super) entries: Option<Entries>,
    pub(super) etag: Option<HeaderValue>,
    pub(super) max_age: Option<Duration>,
    /// How long a cache on the way had kept the response.
    pub(super) age: Duration,
}

pub(super) struct Failed {
    pub(super) error: FetchError,
    pub(super) retry_after: Option<Duration>,
    /// Whether the server sent an HTTP answer, for which no pause of this process can be to blame.
    pub(super) was_answered: bool,
}

/// The stage that one fetch is at. It travels in the request's extensions, and only the built-in
/// client fills it in.
#[derive(Clone, Default)]
pub(super) struct Progress(Arc<Mutex<Option<&'static str>>>);

impl Progress {
    #[cfg(feature = "fetch")]
    fn of(request: &Request<()>) -> Self {
        request.extensions().get().cloned().unwrap_or_default()
    }

    fn current(&self) -> MutexGuard<'_, Option<&'static str>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Fetcher {
    /// `revalidates` asks caches on the way to check with the origin before they answer.
    pub(super) async fn fetch(
        &self,
        etag: Option<HeaderValue>,
        revalidates: bool,
        progress: &Progress,
    ) -> Result<Fetched, Failed> {
        let is_conditional = etag.is_some();
        let mut request = self.request(etag, revalidates);
        request.extensions_mut().insert(progress.clone());
        let response = self.client.send(request).await;
        let response = response.map_err(|error| self.no_answer(&chain_of_causes(&*error)))?;
        let headers = response.headers();
        let entries = match response.status() {
            StatusCode::OK => Some(self.read_entries(&response)?),
            StatusCode::NOT_MODIFIED if is_conditional => None,
            StatusCode::NOT_MODIFIED => {
                let cause =
                    "the server answered 304 Not Modified, though the whole key set was asked for";
                return Err(self.bad_answer(cause));
            }
            status if status.is_redirection() => {
                let cause = format!("the server answered {status}, and redirects are not followed");
                return Err(self.bad_answer(&cause));
            }
            // This is how nginx, for one, answers plain HTTP on a port that speaks TLS.
            StatusCode::BAD_REQUEST if self.url.uri.scheme_str() == Some("http") => {
                let cause = "the server answered 400 Bad Request; if it speaks TLS, its URL must \
                             start with https://";
                return Err(self.bad_answer(cause));
            }
            status => {
                return Err(Failed {
                    retry_after: retry_after(headers),
                    ..self.bad_answer(&format!("the server answered {status}"))
                });
            }
        };
        // A copy, since a clone would keep the connection's whole read buffer alive.
        let etag = headers.get(header::ETAG);
        Ok(Fetched {
            entries,
            etag: etag.and_then(|etag| HeaderValue::from_bytes(etag.as_bytes()).ok()),
            max_age: max_age(headers),
            age: age(headers).unwrap_or_default(),
        })
    }

    pub(super) fn timed_out(&self, limit: Duration, progress: &Progress) -> Failed {
        let stage = progress.current().unwrap_or_default();
        self.no_answer(format!("timed out after {limit:?} {stage}").trim_end())
    }

    pub(super) fn no_usable_key(&self, flaw: KeyFlaw) -> Failed {
        self.bad_answer(&format!("the response has no usable key: {flaw}"))
    }

    fn no_answer(&self, cause: &str) -> Failed {
        Failed {
            was_answered: false,
            ..self.bad_answer(cause)
        }
    }

    fn bad_answer(&self, cause: &str) -> Failed {
        Failed {
            error: self.url.error(cause),
            retry_after: None,
            was_answered: true,
        }
    }

    fn request(&self, etag: Option<HeaderValue>, revalidates: bool) -> Request<()> {
        let mut request = Request::new(());
        *request.uri_mut() = self.url.uri.clone();
        let headers = request.headers_mut();
        let mut set = |name, value| headers.insert(name, HeaderValue::from_static(value));
        set(header::ACCEPT, "application/jwk-set+json, application/json");
        set(header::ACCEPT_ENCODING, "identity");
        set(header::USER_AGENT, USER_AGENT);
        if revalidates {
            // Caches differ in which of the two they heed.
            set(header::CACHE_CONTROL, "no-cache, max-age=0");
        }
        headers.extend(etag.map(|etag| (header::IF_NONE_MATCH, etag)));
        request
    }

    fn read_entries(&self, response: &Response<Bytes>) -> Result<Entries, Failed> {
        // A mirror may serve a file that an editor saved with a byte-order mark.
        let text = String::from_utf8_lossy(response.body());
        // A client may decode a body and leave the header, so the body is tried first.
        jwk::read_set(unpadded(&text)).map_err(|flaw| {
            let Some(coding) = content_coding(response.headers()) else {
                return self.no_usable_key(flaw);
            };
            self.bad_answer(&format!(
                "the response is compressed as {coding}, though the identity coding was asked for"
            ))
        })
    }
}

fn content_coding(headers: &HeaderMap) -> Option<Excerpt> {
    let coding = headers.get(header::CONTENT_ENCODING)?.to_str().ok()?;
    (!coding.eq_ignore_ascii_case("identity")).then(|| Excerpt::new(coding))
}

fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers.get_all(header::CACHE_CONTROL).iter();
    lines
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','))
        .filter_map(|directive| directive.trim().split_once('='))
        .find(|(name, _)| name.eq_ignore_ascii_case("max-age"))
        .and_then(|(_, seconds)| seconds.trim_matches('"').parse().ok())
        .map(Duration::from_secs)
}

/// Of a list, the first member counts, as RFC 9111 section 5.1 asks.
fn age(headers: &HeaderMap) -> Option<Duration> {
    let first = headers.get(header::AGE)?.to_str().ok()?.split(',').next()?;
    first.trim().parse().ok().map(Duration::from_secs)
}

/// Anything but a count of seconds, such as a date, is taken as a request for the longest wait.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(header::RETRY_AFTER)?.to_str().ok()?;
    Some(value.parse().map_or(Duration::MAX, Duration::from_secs))
}

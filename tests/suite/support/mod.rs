//! Signers, servers and clocks that the tests share.

#[macro_use]
pub mod isolation;
pub mod key_server;
pub mod log;
pub mod memory;
pub mod signer;
pub mod stub_client;
pub mod web;

use std::time::{Duration, SystemTime};

use futures_util::FutureExt as _;
pub use key_server::{Fault, KeyServer};
use serde_json::{Value, json};
pub use signer::Signer;
pub use stub_client::StubClient;
use tokio::runtime::{Builder, Runtime};
use tower_web3auth::{AuthError, IdentityClaims, Issuer, Verifier, VerifierBuilder};

pub const CLIENT_ID: &str = "this-project";
pub const SOCIAL: &str = "https://api-auth.web3auth.io";
pub const EXTERNAL: &str = "https://authjs.web3auth.io";
pub const UNIFIED: &str = "web3auth.io";
pub const NOW: u64 = 1_800_000_000;

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn unix(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

/// A valid social payload at [`NOW`], with `changes` laid over it.
pub fn payload(changes: Value) -> Value {
    let mut claims = json!({ "iss": SOCIAL, "aud": CLIENT_ID, "iat": NOW - 60, "exp": NOW + 3600 });
    for (name, value) in changes.as_object().unwrap() {
        claims[name] = value.clone();
    }
    claims
}

/// Stopped at [`NOW`]. The caller must say where its keys come from.
pub fn builder() -> VerifierBuilder {
    Verifier::builder(CLIENT_ID).clock(|| unix(NOW))
}

pub fn offline(signer: &Signer) -> VerifierBuilder {
    builder().verification_key(signer.jwk().to_string())
}

/// Fetches all three issuers' keys from `url`.
pub fn fetching(url: &str) -> VerifierBuilder {
    let issuers = [Issuer::Social, Issuer::External, Issuer::Unified];
    issuers
        .into_iter()
        .fold(builder(), |b, issuer| b.jwks_url(issuer, url))
}

pub fn code<T>(verdict: &Result<T, AuthError>) -> &'static str {
    verdict.as_ref().map_or_else(AuthError::code, |_| "ok")
}

pub async fn verdict(verifier: &Verifier, token: &str) -> &'static str {
    code(&verifier.verify(token).await)
}

/// Fails unless the verifier decides without waiting.
#[track_caller]
pub fn at_once(verifier: &Verifier, token: &str) -> Result<IdentityClaims, AuthError> {
    let decided = verifier.verify(token).now_or_never();
    decided.expect("the verifier waited")
}

pub fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// Lets `time` pass with the runtime awake, so that a fetch that hangs uses up its timeout.
pub async fn stay_awake(time: Duration) {
    tokio::time::pause();
    tokio::time::sleep(time).await;
    tokio::time::resume();
}

/// Moves Tokio's clock on at once, as a freeze does, and leaves it running for real sockets.
pub async fn jump(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// Lets other tasks run until `holds`. The limit only keeps a broken test from hanging.
pub async fn until(what: &str, holds: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < MINUTE, "gave up waiting until {what}");
        tokio::time::sleep(SECOND / 1000).await;
    }
}

#[track_caller]
pub fn assert_says(text: impl ToString, expected: &str) {
    let text = text.to_string();
    assert!(text.contains(expected), "{expected:?} is not in {text:?}");
}

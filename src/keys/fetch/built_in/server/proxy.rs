//! The proxy that `HTTPS_PROXY` and `NO_PROXY` describe.

use std::env;

use http::Uri;
use hyper_util::client::{legacy::connect::proxy::Tunnel, proxy::matcher::Matcher};

use crate::padding::unpadded;

const NOT_A_URL: &str = "HTTPS_PROXY is not an http:// or https:// URL; percent-encode any \
                         @ : / ? # or % in its user name or password";

pub(super) struct Proxy {
    url: Option<String>,
    exceptions: String,
}

impl Proxy {
    pub(super) fn from_env() -> Self {
        let read = |name: String| {
            // Taking a value that is not UTF-8 for none would send the fetch around the proxy.
            let value = unpadded(&env::var_os(name)?.to_string_lossy()).to_owned();
            (!value.is_empty()).then_some(value)
        };
        let in_either_case = |name: &str| read(name.into()).or_else(|| read(name.to_lowercase()));
        Self {
            url: in_either_case("HTTPS_PROXY"),
            exceptions: in_either_case("NO_PROXY").unwrap_or_default(),
        }
    }

    /// The way to `target` over `connector`, unless it is to be reached directly.
    pub(super) fn tunnel_for<C>(
        &self,
        target: &Uri,
        connector: C,
    ) -> Result<Option<Tunnel<C>>, &'static str> {
        let Some(url) = &self.url else {
            return Ok(None);
        };
        // A proxy that cannot be used is an error, but not for a host that does not need it.
        let exceptions = Matcher::builder().https("proxy").no(&self.exceptions);
        if exceptions.build_lossy().intercept(target).is_none() {
            return Ok(None);
        }
        // Such a character would end the authority, and make the user name the proxy's host.
        let without_scheme = url.split_once("://").map_or(&**url, |(_, rest)| rest);
        let credentials = without_scheme.rsplit_once('@').unwrap_or_default().0;
        let matcher = Matcher::builder().https(url).build_lossy();
        let proxy = matcher
            .intercept(target)
            .filter(|proxy| matches!(proxy.uri().scheme_str(), Some("http" | "https")))
            .filter(|_| !credentials.contains(['/', '?', '#']))
            .ok_or(NOT_A_URL)?;
        let tunnel = Tunnel::new(proxy.uri().clone(), connector);
        Ok(Some(match proxy.basic_auth() {
            Some(credentials) => tunnel.with_auth(credentials.clone()),
            None => tunnel,
        }))
    }
}

//! The URLs from which keys may be fetched.

use std::net::IpAddr;

use http::Uri;
use percent_encoding::percent_decode_str;

use crate::error::FetchError;

/// A shorter part of a query is no secret, and hiding it would garble words and status codes.
const MIN_SECRET_BYTES: usize = 4;

#[derive(Clone)]
pub(crate) struct JwksUrl {
    pub(super) uri: Uri,
    /// For logs and errors: without the query, which may hold a mirror's secret.
    pub(in crate::keys) shown: String,
}

impl JwksUrl {
    pub(crate) fn parse(text: &str, allow_insecure_http: bool) -> Result<Self, &'static str> {
        let uri: Uri = text
            .parse()
            .map_err(|_| "this is not a URL such as https://keys.example.com/jwks")?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err("the URL must start with https://");
        };
        if authority.as_str().contains('@') {
            return Err(
                "the URL may not hold a user name or password; send those with http_client",
            );
        }
        // `Uri` takes a port that is out of range for no port at all.
        let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
        if authority.host().is_empty() || has_bad_port {
            return Err("the URL's host or port is not valid");
        }
        if scheme == "http" && !allow_insecure_http && !is_loopback(authority.host()) {
            return Err("plain HTTP is for loopback only; use https://, or allow_insecure_http");
        }
        let shown = format!("{scheme}://{authority}{}", uri.path());
        Ok(Self { uri, shown })
    }

    /// Every fetch error is made here, since a client's or a server's text may quote the query.
    pub(crate) fn error(&self, cause: &str) -> FetchError {
        let Some(query) = self.uri.query() else {
            return FetchError::new(&self.shown, cause);
        };
        // A client may quote the URL with other escapes, or the query or one value alone.
        let without_query = |word: &str| match word.split_once('?') {
            Some((before, _)) => format!("{before}?..."),
            None => word.to_owned(),
        };
        let values = query
            .split('&')
            .map(|pair| pair.split_once('=').map_or(pair, |p| p.1));
        let decoded = |value| percent_decode_str(value).decode_utf8_lossy().into_owned();
        let mut secrets: Vec<String> = values.flat_map(|v| [v.to_owned(), decoded(v)]).collect();
        secrets.retain(|secret| secret.len() >= MIN_SECRET_BYTES);
        // Longest first, or a value that holds another would be left in part.
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        let hide = |text: String, secret: &String| text.replace(secret, "...");
        let cause = secrets.iter().fold(cause.to_owned(), hide);
        let words: Vec<String> = cause.split(' ').map(without_query).collect();
        FetchError::new(&self.shown, &words.join(" "))
    }
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
}

//! Tells when another origin's page has sent a request, whose cookies then prove no intent.

use http::{
    HeaderValue, Method, Uri,
    header::{HOST, ORIGIN, UPGRADE},
    request::Parts,
};

use super::place::Place;
use crate::{
    error::{ConfigError, Excerpt},
    padding::unpadded,
};

/// The origin that sent this request, if its cookies must not be read for that reason.
#[inline]
pub(in crate::layer) fn foreign_origin(
    places: &[Place],
    trusted: &[HeaderValue],
    request: &Parts,
) -> Option<Excerpt> {
    let is_safe = || matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS);
    // CORS does not cover WebSockets, so any page could otherwise open one as the user.
    if !places.iter().any(Place::is_cookie) || is_safe() && !is_handshake(request) {
        return None;
    }
    let origin = request.headers.get(ORIGIN);
    let is_own = match (request.headers.get("sec-fetch-site"), origin) {
        (Some(site), _) => site == "same-origin" || site == "none",
        // A browser always sends one of the two.
        (None, None) => true,
        (None, Some(origin)) => {
            let host = request.uri.authority().map(|host| host.as_str().as_bytes());
            let host = host.or(request.headers.get(HOST).map(HeaderValue::as_bytes));
            host.is_some_and(|host| is_origin_of(host, origin.as_bytes()))
        }
    };
    let name = || String::from_utf8_lossy(origin.map_or(b"null", HeaderValue::as_bytes));
    (!is_own && !origin.is_some_and(|origin| trusted.contains(origin)))
        .then(|| Excerpt::new(&name()))
}

/// An origin as a person types it, in the form in which a browser sends it.
pub(in crate::layer) fn parse_origin(text: &str) -> Result<HeaderValue, ConfigError> {
    let text = unpadded(text).to_ascii_lowercase();
    let refuse = |flaw| {
        let example = "write one scheme and host, as in https://app.example.com";
        ConfigError::new("trust_origin", format_args!("{flaw}; {example}"))
    };
    if text == "null" || text.contains('*') {
        return Err(refuse("`*` and `null` would let any page act as the user"));
    }
    if !text.is_ascii() {
        return Err(refuse(
            "a browser sends a host's xn-- form, and this is not ASCII",
        ));
    }
    let uri: Uri = text.parse().map_err(|_| refuse("this is not an origin"))?;
    let (scheme, host) = match (uri.scheme_str(), uri.host()) {
        (Some("ws" | "wss"), _) => {
            return Err(refuse("the origin is the page's, not its socket's"));
        }
        (Some(scheme), Some(host)) if !host.is_empty() && !host.contains([',', ';']) => {
            (scheme, host)
        }
        _ => return Err(refuse("this is not an origin")),
    };
    let port = uri
        .port_u16()
        .map(|port| format!(":{port}"))
        .unwrap_or_default();
    if text.strip_suffix('/').unwrap_or(&text) != format!("{scheme}://{host}{port}") {
        return Err(refuse(
            "it has a user, a path, a query or a port that is no number",
        ));
    }
    let is_default = matches!((scheme, &*port), ("https", ":443") | ("http", ":80"));
    let origin = format!("{scheme}://{host}{}", if is_default { "" } else { &port });
    origin
        .try_into()
        .map_err(|_| refuse("this is not an origin"))
}

/// Clients and gateways also offer `h2c` or TLS in `Upgrade`, on ordinary requests. Servers differ in
/// how they read that list, so the word counts wherever it stands.
fn is_handshake(request: &Parts) -> bool {
    const WORD: &[u8] = b"websocket";
    let names_it = |line: &HeaderValue| {
        let mut parts = line.as_bytes().windows(WORD.len());
        parts.any(|part| part.eq_ignore_ascii_case(WORD))
    };
    // Over HTTP/2, a handshake is a `CONNECT`.
    request.method == Method::CONNECT || request.headers.get_all(UPGRADE).iter().any(names_it)
}

/// A browser leaves the scheme's default port out of `Origin`, but a proxy may put it in `Host`.
fn is_origin_of<'a>(host: &'a [u8], origin: &'a [u8]) -> bool {
    let schemes = [("https://", ":443"), ("http://", ":80")];
    schemes.into_iter().any(|(scheme, port)| {
        let without_port = |text: &'a [u8]| text.strip_suffix(port.as_bytes()).unwrap_or(text);
        let theirs = origin.strip_prefix(scheme.as_bytes()).map(without_port);
        theirs.is_some_and(|theirs| theirs.eq_ignore_ascii_case(without_port(host)))
    })
}

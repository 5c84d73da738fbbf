//! The cookie that this crate sets, and the care that a cookie needs.

use http::{HeaderMap, HeaderValue, Method, header, request::Parts};

use super::{
    place::{LOGIN_COOKIE, Place},
    source::TokenSource,
};
use crate::{
    claims::IdentityClaims,
    error::{AuthError, Cause},
};

/// Browsers drop a cookie whose name and value together are longer.
const MAX_COOKIE_BYTES: usize = 4096;

/// Keeps the identity token in a cookie, for pages and `EventSource`, which cannot send a header.
///
/// The front end sends its token once, in the header, to a route that sets the cookie. Rules and
/// [`Owned`](crate::Owned) then work as they do with a header, and there is no session store.
///
/// ```
/// use axum::{Router, http::header::SET_COOKIE, routing::post};
/// use tower_http::csrf::CsrfLayer;
/// use tower_web3auth::{IdentityClaims, LoginCookie, TokenSource, Web3AuthLayer};
///
/// let cookie = LoginCookie::new();
/// let auth = Web3AuthLayer::new("your-client-id")?
///     .token_sources([TokenSource::authorization(), cookie.source()]);
/// let log_in = async move |claims: IdentityClaims| cookie.set(&claims).map(|value| [(SET_COOKIE, value)]);
/// let app: Router = Router::new()
///     .route("/login", post(log_in))
///     .layer(auth)
///     .route("/forget-me", post([(SET_COOKIE, cookie.clear())]))
///     .layer(CsrfLayer::new());
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// - It is read only when no other source has a token, so a stale cookie never blocks a new login.
/// - A response to a request that it let in gains `Cache-Control: private`, unless the handler has
///   said `public`, `private`, `s-maxage` or `no-store`.
/// - It is not read on a WebSocket handshake from another origin. That is told by `Sec-Fetch-Site`,
///   or else by comparing `Origin` with `Host`, so a proxy must pass `Host` on. Like
///   `CsrfLayer`, that comparison ignores the scheme, so serve with HSTS.
///
/// **Browsers send it with other requests from a neighbouring origin too.** So add `tower-http`'s
/// `CsrfLayer`, and change nothing on a `GET`, which that layer always passes.
///
/// The cookie is called `__Host-web3auth`. Browsers keep it only over HTTPS, though Chromium keeps
/// it on loopback too.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LoginCookie {}

impl LoginCookie {
    /// The cookie. It has no settings.
    pub fn new() -> Self {
        Self {}
    }

    /// The source to list in [`token_sources`](crate::Web3AuthLayer::token_sources).
    pub fn source(&self) -> TokenSource {
        TokenSource(Place::LoginCookie)
    }

    /// The `Set-Cookie` value that keeps this login's token until
    /// [`valid_until`](IdentityClaims::valid_until). It is marked sensitive, and is `HttpOnly`,
    /// `Secure`, `SameSite=Lax` and `Path=/`.
    ///
    /// # Errors
    ///
    /// `token_too_large` if the token and the cookie's name exceed 4,096 bytes, since a browser
    /// would drop that cookie without a word.
    pub fn set(&self, claims: &IdentityClaims) -> Result<HeaderValue, AuthError> {
        let bytes = claims.token().len();
        if LOGIN_COOKIE.len() + bytes > MAX_COOKIE_BYTES {
            return Err(Cause::TooLargeForCookie { bytes }.into());
        }
        Ok(set_cookie(claims.token(), claims.time_left().as_secs()))
    }

    /// The `Set-Cookie` value that deletes the cookie. The token stays valid: to end the login,
    /// refuse it in an [access rule](crate::AuthorizeLayer).
    pub fn clear(&self) -> HeaderValue {
        set_cookie(b"", 0)
    }
}

fn set_cookie(token: &[u8], max_age: u64) -> HeaderValue {
    let token = String::from_utf8_lossy(token);
    let text = format!(
        "{LOGIN_COOKIE}={token}; HttpOnly; Secure; SameSite=Lax; Path=/; Max-Age={max_age}"
    );
    let mut value = HeaderValue::try_from(text).expect("a verified token is base64url and dots");
    value.set_sensitive(true);
    value
}

/// CORS does not cover WebSockets, so any page could otherwise open one as the user.
pub(super) fn is_foreign_handshake(request: &Parts) -> bool {
    let read = |name| request.headers.get(name).map(HeaderValue::as_bytes);
    // Over HTTP/2, a handshake is a `CONNECT`.
    if read("upgrade").is_none() && request.method != Method::CONNECT {
        return false;
    }
    if let Some(site) = read("sec-fetch-site") {
        return !matches!(site, b"same-origin" | b"none");
    }
    // A browser always sends it.
    let Some(origin) = read("origin") else {
        return false;
    };
    let theirs = origin
        .strip_prefix(b"https://")
        .or(origin.strip_prefix(b"http://"));
    let ours = request.uri.authority().map(|host| host.as_str().as_bytes());
    !theirs
        .zip(ours.or(read("host")))
        .is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
}

/// Shared caches leave replies to `Authorization` alone by themselves, but not replies to a cookie.
pub(crate) fn mark_private(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::CACHE_CONTROL).iter();
    let mut lines: Vec<&[u8]> = lines.map(HeaderValue::as_bytes).collect();
    let unquoted = lines
        .iter()
        .flat_map(|line| line.split(|&byte| byte == b'"').step_by(2));
    let mut directives = unquoted.flat_map(|text| text.split(|&byte| byte == b','));
    let decides = |directive: &[u8]| {
        let directive = directive.trim_ascii().to_ascii_lowercase();
        // `private="name"` covers only that header.
        matches!(&directive[..], b"public" | b"private" | b"no-store")
            || directive.starts_with(b"s-maxage=")
    };
    if directives.any(decides) {
        return;
    }
    lines.insert(0, b"private");
    if let Ok(value) = HeaderValue::from_bytes(&lines.join(&b", "[..])) {
        headers.insert(header::CACHE_CONTROL, value);
    }
}

//! The cookie that this crate sets.

use std::time::Duration;

use http::HeaderValue;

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
/// The front end sends its token once, in the `Authorization` header, to a route that sets the
/// cookie. The browser then sends the cookie with each request. Rules and [`Owned`](crate::Owned)
/// work as they do with a header, and there is no session store.
///
/// ```
/// use axum::{Router, http::header::SET_COOKIE, routing::post};
/// use tower_web3auth::{IdentityClaims, LoginCookie, TokenSource, Web3AuthLayer};
///
/// let cookie = LoginCookie::new();
/// let auth = Web3AuthLayer::new("your-client-id")?
///     .token_sources([TokenSource::authorization(), cookie.source()]);
/// let log_in = async move |claims: IdentityClaims| cookie.set(&claims).map(|value| [(SET_COOKIE, value)]);
/// let app: Router = Router::new()
///     .route("/login", post(log_in))
///     .route_layer(auth)
///     // Outside `auth`, so that an expired login can be cleared too.
///     .route("/logout", post([(SET_COOKIE, cookie.clear())]));
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// The cookie is read only when no other source has a token, so a stale cookie never blocks a new login.
///
/// A browser also sends it with the requests of a neighbouring origin's page, such as one on another
/// subdomain or port. The layer ignores it on those, apart from a `GET`, `HEAD` or `OPTIONS`. So change
/// nothing on a `GET`, and name a front end on another origin with
/// [`trust_origin`](crate::Web3AuthLayer::trust_origin).
///
/// The cookie is called `__Host-web3auth`. Browsers keep it only over HTTPS, though Chromium keeps
/// it on loopback too. They do not send it when the page that asks, or the page around its frame, is
/// on another site.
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
        Ok(set_cookie(
            claims.token(),
            claims.time_left(Duration::ZERO).as_secs(),
        ))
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

use std::sync::Arc;

use http::{HeaderName, header, request::Parts};

use super::place::{Finder, Place};

/// A place where the layer looks for the token.
///
/// ```
/// use tower_web3auth::{TokenSource, Web3AuthLayer};
///
/// let layer = Web3AuthLayer::new("your-client-id")?.token_sources([
///     TokenSource::authorization(),
///     TokenSource::websocket_protocol("bearer."),
/// ]);
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct TokenSource(pub(crate) Place);

impl TokenSource {
    /// `Authorization: Bearer <token>`, which is also gRPC's `authorization` metadata. The default.
    pub fn authorization() -> Self {
        Self(Place::Authorization)
    }

    /// Another header, holding the token with or without `Bearer `.
    ///
    /// **Risk:** proxies, caches and logs do not know that it is secret. They may record it, forward
    /// it on a redirect, or serve one user's response to another.
    pub fn header(name: HeaderName) -> Self {
        match name {
            header::AUTHORIZATION => Self::authorization(),
            name => Self(Place::Header(name)),
        }
    }

    /// The cookie with this name, which other code sets. To have this crate make the cookie, use
    /// [`LoginCookie`](crate::LoginCookie).
    ///
    /// **Risk:** browsers attach cookies to requests that other sites start, WebSockets included.
    /// Set `SameSite`, `Secure` and `HttpOnly`, use a `__Host-` name, and check `Origin`. A shared
    /// cache may store the reply and serve it to others, so answer with `Cache-Control: private`.
    pub fn cookie(name: impl AsRef<str>) -> Self {
        Self(Place::Cookie(name.as_ref().into()))
    }

    /// The query parameter with this name.
    ///
    /// **Risk:** URLs end up in access logs, browser history and `Referer`, and cannot be marked
    /// sensitive. Use this only where no other source will do. Turn on
    /// [`remove_token`](crate::Web3AuthLayer::remove_token) with it, and answer with
    /// `Cache-Control: private`.
    pub fn query(name: impl AsRef<str>) -> Self {
        Self(Place::Query(name.as_ref().into()))
    }

    /// The WebSocket subprotocol that is `prefix` followed by the token, since a browser cannot set
    /// a WebSocket's headers: `new WebSocket(url, ["chat", "bearer." + token])`.
    ///
    /// The page must offer a real subprotocol too, such as `chat` here, and the server must select
    /// that one. Otherwise the browser closes the connection.
    ///
    /// **Risk:** proxies may log the header, and the socket outlives the token unless you close it
    /// when the login has [`ended`](crate::IdentityClaims::ended).
    pub fn websocket_protocol(prefix: impl AsRef<str>) -> Self {
        Self(Place::WebSocketProtocol(prefix.as_ref().into()))
    }

    /// The token that `find` returns for a request's head. `None` means that it found no token.
    ///
    /// **Risk:** the layer cannot know where the token was, so it neither marks it as sensitive nor
    /// removes it. `find` may change the request, so it can do those things itself.
    pub fn custom(find: impl Fn(&mut Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        Self(Place::Custom(Finder(Arc::new(find))))
    }
}

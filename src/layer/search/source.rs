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
    /// **Risk:** clients, proxies and logs do not know that it is secret. They may record it, or forward
    /// it on a redirect.
    pub fn header(name: HeaderName) -> Self {
        match name {
            header::AUTHORIZATION => Self::authorization(),
            name => Self(Place::Header(name)),
        }
    }

    /// The cookie with this name, which other code sets. To have this crate make the cookie, use
    /// [`LoginCookie`](crate::LoginCookie).
    ///
    /// It is not read when [another origin](crate::Web3AuthLayer::trust_origin) opens a socket or may
    /// change something.
    ///
    /// **Risk:** the code that sets it must make it `Secure` and `HttpOnly`, and give it a `__Host-` name.
    /// Otherwise a script can read it, or a neighbouring site can plant its own.
    pub fn cookie(name: impl AsRef<str>) -> Self {
        Self(Place::Cookie(name.as_ref().into()))
    }

    /// The query parameter with this name.
    ///
    /// The layer takes it out of the request's URI and `Referer`. With the `axum` feature, it leaves
    /// `OriginalUri` too.
    ///
    /// **Risk:** URLs end up in the browser's history, and in the logs of whatever is outside the layer.
    /// Use this only where no other source will do.
    pub fn query(name: impl AsRef<str>) -> Self {
        Self(Place::Query(name.as_ref().into()))
    }

    /// The WebSocket subprotocol that is `prefix` followed by the token, since a browser cannot set
    /// a WebSocket's headers: `new WebSocket(url, ["chat", "bearer." + token])`.
    ///
    /// The page must offer a real subprotocol too, such as `chat` here, and the server must select
    /// that one. Otherwise the browser closes the connection.
    ///
    /// **Risk:** proxies may log the header.
    pub fn websocket_protocol(prefix: impl AsRef<str>) -> Self {
        Self(Place::WebSocketProtocol(prefix.as_ref().into()))
    }

    /// The token that `find` returns for a request's head. `None` means that it found no token.
    ///
    /// The layer cannot know which header decided, so a private reply gets `Vary: *`.
    ///
    /// **Risk:** nor can it mark that header as sensitive, or ignore a cookie that another origin has sent.
    /// `find` may change the request, so it can do the first itself. For a cookie, use [`cookie`](Self::cookie).
    pub fn custom(find: impl Fn(&mut Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        Self(Place::Custom(Finder(Arc::new(find))))
    }
}

use std::{fmt, sync::Arc};

use bytes::Bytes;
use http::{Response, request::Parts};
use tower_layer::Layer;

use super::{
    caching::Caching,
    gate::{Gate, Guests},
    refusal::RefusalHook,
    search::{self, TokenSource},
    service::Web3Auth,
};
use crate::{
    claims::IdentityClaims,
    error::{AuthError, ConfigError},
    settings::VerifierBuilder,
    verifier::Verifier,
};

/// Lets a request through only with a valid Web3Auth identity token, and puts the token's
/// [`IdentityClaims`] in its extensions.
///
/// Any other request is answered here: with JSON, or with a trailers-only reply if it is gRPC or
/// gRPC-Web. The layer never reads a request's body, and passes the inner service's errors on.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_web3auth::{IdentityClaims, Web3AuthLayer};
///
/// let auth = Web3AuthLayer::new("your-client-id")?
///     .policy(|claims, _request| claims.evm_address().is_some());
/// let app: Router = Router::new()
///     .route("/me", get(|claims: IdentityClaims| async { axum::Json(claims) }))
///     .layer(auth);
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// # When the login ends
///
/// A request can stay open for hours. Its login ends when the token expires, or when a
/// [recheck](crate::AuthorizeLayer::recheck_every) refuses it: the token's key has been withdrawn, or a
/// policy or rule no longer allows it. No handler is cancelled, but what is open ends:
///
/// | What is open | At a refusal | At expiry |
/// |---|---|---|
/// | A WebSocket | It is closed with 1008 and the error's code. | The same. |
/// | Any other upgraded connection | It fails. | The same. |
/// | A stream of gRPC messages, events or GraphQL results | It [ends between two messages](crate::ResponseBody). What the client sends [fails](crate::RequestBody). | The same. |
/// | A unary gRPC call | Its request fails, and its reply is delivered. | It goes on. |
/// | A body of known length | An upload fails, and a reply is delivered. | It goes on. |
/// | Any other body, such as NDJSON or a chunked upload | It fails. | It fails after five minutes. |
///
/// A socket's handler reads nothing more, apart from at most 16 messages that its library holds already,
/// and no new message of its own is sent. It has a second to send a close frame, and then the layer sends
/// one, and fails the handler's reads and writes. It waits at most five seconds for a peer that has
/// stopped reading. The handler's `Upgraded` holds the layer's wrapper, so it cannot be downcast to a
/// `TcpStream`. A Cloudflare Worker's sockets need `tower-web3auth-worker`, since the layer cannot see them.
///
/// A request's body is ended if it reaches the layer as Axum's or Tonic's `Body`. For any other type,
/// such as Hyper's `Incoming`, add [`EndRequestBodyLayer`](crate::EndRequestBodyLayer). Some layers change
/// the type, as `RequestBodyLimitLayer` does. **Give such a layer a `.layer()` call of its own**, or put it
/// after this one in a tuple or a `ServiceBuilder`.
///
/// On a server, the layer needs a Tokio runtime with timers, and Tokio panics if it has none. With a
/// verification key, it also works with no Tokio runtime at all. A body is then checked at each frame
/// and not while it is idle, and upgrades fail, since nothing could close them.
///
/// # Caches
///
/// Every reply that passes the layer, a guest's too, gains `Cache-Control: private`, unless its handler
/// has said `public`, `s-maxage` or `no-store`. The handler's `max-age` stays. `Vary` gains the name of
/// each header that could have held the token, so that a browser does not show one user's page to the next.
#[derive(Clone)]
#[must_use]
pub struct Web3AuthLayer(Arc<Gate>);

impl Web3AuthLayer {
    /// A layer with the default settings. For others, convert a [`Verifier`] with `from`.
    ///
    /// # Errors
    ///
    /// A blank client id.
    pub fn new(client_id: impl AsRef<str>) -> Result<Self, ConfigError> {
        Verifier::builder(client_id).build().map(Self::from)
    }

    /// A layer set up by `WEB3AUTH_CLIENT_ID` and the other variables that
    /// [`VerifierBuilder::from_env`] lists.
    ///
    /// # Errors
    ///
    /// A variable that is missing or unreadable, as for [`VerifierBuilder::from_env`].
    pub fn from_env() -> Result<Self, ConfigError> {
        VerifierBuilder::from_env()?.build().map(Self::from)
    }

    /// Lets a request with no token through as a guest, without claims. A bad token is still refused.
    ///
    /// An Axum handler takes `Option<IdentityClaims>`. No [`policy`](Self::policy) runs for a
    /// request without claims.
    pub fn optional(self) -> Self {
        self.with(|gate| gate.guests = gate.guests.max(Guests::WithoutToken))
    }

    /// As [`optional`](Self::optional), and lets a refused token through too, without claims. Use it
    /// with a cookie, since a page cannot drop a stale one that is `HttpOnly`.
    ///
    /// A handler or rule that needs claims then refuses with the token's own error, such as
    /// `expired_token`. A policy's refusal stays a refusal, and so does `keys_unavailable`. To keep
    /// banned users off such a page, give it an [optional rule](crate::AuthorizeLayer::optional).
    ///
    /// Put this layer only on pages for guests. Around a whole app, it would hide a route that has
    /// missed its rule, and let banned users in there.
    pub fn bad_token_as_guest(self) -> Self {
        self.with(|gate| gate.guests = Guests::WithBadToken)
    }

    /// Looks for the token in these places, and in no other. The default is
    /// [`TokenSource::authorization`] alone.
    ///
    /// The same token may be in several. A request with different ones is refused as
    /// `ambiguous_token`. A [`LoginCookie`](crate::LoginCookie) counts only if the others have none.
    pub fn token_sources(self, sources: impl IntoIterator<Item = TokenSource>) -> Self {
        let mut distinct = Vec::new();
        for TokenSource(source) in sources {
            if !distinct.contains(&source) {
                distinct.push(source);
            }
        }
        self.with(|gate| (gate.caching, gate.places) = (Caching::of(&distinct), distinct))
    }

    /// Lets the pages of `origin`, such as `https://app.example.com`, act with the user's cookie. Repeat
    /// it to trust several origins.
    ///
    /// A browser sends cookies with the requests of other origins' pages too. So no cookie source is read
    /// on a WebSocket handshake, or on any method but `GET`, `HEAD` and `OPTIONS`, if the browser says that
    /// another origin sent the request. It then counts as having no cookie. Your own pages, clients that
    /// are no browser, and tokens in a header need no trust. **Change nothing on a `GET`.**
    ///
    /// The layer goes by `Sec-Fetch-Site`. Chromium sends none on a handshake, and there the layer compares
    /// `Origin` with `Host`. So a proxy must pass `Host` on unchanged, or you must trust your own origin.
    /// That comparison does not know whether your server was reached over HTTPS, so serve with HSTS.
    ///
    /// # Errors
    ///
    /// Text that is not one origin: a scheme, a host and perhaps a port, all of which must match exactly.
    /// That includes `*`, `null` and a URL with a path.
    pub fn trust_origin(self, origin: &str) -> Result<Self, ConfigError> {
        let origin = search::parse_origin(origin)?;
        Ok(self.with(|gate| gate.trusted_origins.push(origin)))
    }

    /// Takes the token out of the request before the inner service sees it, as a proxy should.
    ///
    /// Any copy of it in another header, such as `Referer`, or in the URL becomes the word `removed`.
    /// Without this call, the token's header stays, marked sensitive. To pass the token on to a server
    /// that you choose, use [`IdentityClaims::authorization`].
    pub fn remove_token(self) -> Self {
        self.with(|gate| gate.removes_token = true)
    }

    /// Refuses a verified request, as 403 `forbidden`, unless `allows` returns true.
    ///
    /// It runs on every request that has claims, cached or not, and again at each
    /// [recheck](crate::AuthorizeLayer::recheck_every). It must not block. Repeat it to
    /// add policies: all must allow. Check a deny list against all of the
    /// [`wallets`](IdentityClaims::wallets), and never against a token's text, which can be altered
    /// and still verify.
    ///
    /// To guard some routes only, or to ask a database, use an
    /// [`AuthorizeLayer`](crate::AuthorizeLayer), which also refuses guests.
    pub fn policy(
        self,
        allows: impl Fn(&IdentityClaims, &Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(|gate| gate.policies.push(Arc::new(allows)))
    }

    /// Answers refused requests with your own response.
    ///
    /// A gRPC request gets it only if it has a `grpc-status` header, and otherwise the standard
    /// reply, since a gRPC client can read nothing else. The refusals of an
    /// [`AuthorizeLayer`](crate::AuthorizeLayer) further in pass through here too. The errors of
    /// handlers and extractors do not: to restyle those as well, look for an [`AuthError`] in the
    /// response's extensions. Your response gains `Cache-Control: no-store`, unless it has that header.
    ///
    /// ```
    /// # let layer = tower_web3auth::Web3AuthLayer::new("your-client-id")?;
    /// let layer = layer.on_refusal(|error, _request| {
    ///     // Keeps the status, the challenge and `Retry-After`.
    ///     let mut response = error.to_response();
    ///     *response.body_mut() = format!(r#"{{"ok":false,"reason":"{}"}}"#, error.code());
    ///     response
    /// });
    /// # Ok::<(), tower_web3auth::ConfigError>(())
    /// ```
    pub fn on_refusal<B: Into<Bytes>>(
        self,
        respond: impl Fn(&AuthError, &Parts) -> Response<B> + Send + Sync + 'static,
    ) -> Self {
        let hook = move |error: &AuthError, request: &Parts| respond(error, request).map(B::into);
        self.with(|gate| gate.on_refusal = Some(RefusalHook(Arc::new(hook))))
    }

    /// Does what the layer does, for a token that comes in a socket's first message: verifies it,
    /// applies the policies to the handshake's `head`, and leaves the claims there.
    ///
    /// With a new token, or after a rule has refused this head, it starts afresh: the values of the
    /// earlier login's rules are taken out, and your own extensions stay. A socket whose handshake passed
    /// the layer still ends with that login, so leave the route outside the layers if its token is renewed.
    ///
    /// `token` may have `Bearer ` in front. [`AuthorizeLayer::admit`](crate::AuthorizeLayer::admit)
    /// has an example.
    ///
    /// # Errors
    ///
    /// The layer's refusal. No guest is ever admitted, and `head` is left without claims.
    pub async fn admit(&self, token: &str, head: &mut Parts) -> Result<IdentityClaims, AuthError> {
        self.0.admit(token, head).await
    }

    fn with(mut self, change: impl FnOnce(&mut Gate)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl From<Verifier> for Web3AuthLayer {
    fn from(verifier: Verifier) -> Self {
        Self(Arc::new(Gate::new(verifier)))
    }
}

impl<S> Layer<S> for Web3AuthLayer {
    type Service = Web3Auth<S>;

    fn layer(&self, inner: S) -> Web3Auth<S> {
        Web3Auth::new(inner, Arc::clone(&self.0))
    }
}

impl fmt::Debug for Web3AuthLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Web3AuthLayer")
            .field("verifier", &self.0.verifier)
            .field("token_sources", &self.0.places)
            .field("trusted_origins", &self.0.trusted_origins)
            .field("guests", &self.0.guests)
            .finish_non_exhaustive()
    }
}

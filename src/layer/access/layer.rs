use std::{fmt, time::Duration};

use http::request::Parts;

use super::{
    checkpoint::Enrolment,
    rule::{self, Rule, SharedRule},
};
use crate::{
    claims::IdentityClaims,
    error::AuthError,
    layer::{
        extensions::{make_guest, required_claims_in},
        future::{Admission, ResponseDuties},
        refusal::{self, RefusalHook},
    },
    telemetry,
};

const SHORTEST_PERIOD: Duration = Duration::from_millis(1);
/// Longer than any login, and short enough to add to an `Instant`.
const LONGEST_PERIOD: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Lets a request go on only if an async rule of yours allows it, and puts what the rule returns in
/// the request's extensions.
///
/// One [`Web3AuthLayer`](crate::Web3AuthLayer) verifies the token, and any number of these go inside
/// it. The rule runs on every request, and may ask a database. It refuses with
/// [`AuthError::forbidden`], [`AuthError::revoked`] or [`AuthError::unavailable`].
///
/// ```
/// use std::time::SystemTime;
/// use axum::{Extension, Router, http::request::Parts, routing::get};
/// use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};
///
/// #[derive(Clone)]
/// struct User {
///     name: String,
///     logged_out_at: SystemTime,
/// }
/// # #[derive(Clone)] struct Database;
/// # impl Database {
/// #     async fn find_or_create(&self, _: tower_web3auth::Address) -> std::io::Result<User> {
/// #         Ok(User { name: String::new(), logged_out_at: SystemTime::UNIX_EPOCH })
/// #     }
/// # }
/// # let db = Database;
///
/// let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _request: &Parts| {
///     let account = claims.account().ok_or_else(AuthError::forbidden)?;
///     let user = db.find_or_create(account).await.map_err(AuthError::unavailable)?;
///     if claims.issued_at() < user.logged_out_at {
///         return Err(AuthError::revoked());
///     }
///     Ok(user)
/// });
/// let app: Router = Router::new()
///     .route("/me", get(async |Extension(user): Extension<User>| user.name))
///     .route_layer(members)
///     .layer(Web3AuthLayer::new("your-client-id")?);
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// Without claims the rule does not run. A guest is refused with `missing_token`, or with its bad
/// token's error, and a request that never met `Web3AuthLayer` with `missing_layer`. Refusals take
/// the same HTTP or gRPC form as that layer's, and pass through its
/// [`on_refusal`](crate::Web3AuthLayer::on_refusal).
///
/// While the rule runs, the request keeps its slot of an inner `ConcurrencyLimit` or `Buffer`. If the
/// caller leaves, the rule is dropped. If it panics, the request fails as when a handler panics. The
/// first check has no time limit, so give your database one.
#[derive(Clone)]
#[must_use]
pub struct AuthorizeLayer {
    rule: SharedRule,
    admits_guests: bool,
    period: Option<Duration>,
}

impl AuthorizeLayer {
    /// A layer for `rule`: an async closure or function that takes `(IdentityClaims, &Parts)` and
    /// returns `Result<T, AuthError>`.
    ///
    /// Write a closure as `async move |claims: IdentityClaims, _: &Parts|`, with both types and with
    /// `async` before the bars. Otherwise the compiler says that an implementation "is not general
    /// enough", or that a "lifetime may not live long enough".
    ///
    /// The rule is cloned for each request, as an Axum handler is, so it can use what it captures.
    pub fn new<R, T>(rule: R) -> Self
    where
        R: for<'a> Rule<'a, T> + Clone + Send + Sync + 'static,
        T: Clone + Send + Sync + 'static,
    {
        Self {
            rule: rule::share(rule),
            admits_guests: false,
            period: None,
        }
    }

    /// For pages that guests see too. A guest passes without the rule being run. A caller whom the
    /// rule refuses passes as a guest: the claims are taken out, and whatever needs them refuses
    /// with the rule's error.
    ///
    /// `authorization_unavailable` and `missing_layer` stay refusals. The outer layer must
    /// [let guests in](crate::Web3AuthLayer::bad_token_as_guest) too.
    pub fn optional(mut self) -> Self {
        self.admits_guests = true;
        self
    }

    /// Runs the rule again about once a `period`, for as long as something waits on
    /// [`IdentityClaims::ended`]. It also ends the response streams that
    /// [`end_streams_at_expiry`](crate::Web3AuthLayer::end_streams_at_expiry) knows, at expiry or at
    /// a refusal, with that error's status.
    ///
    /// - A recheck runs this rule and every rule inside it that let the request in, in order. Each
    ///   gets a copy of the request's head, with the new values of the rules before it. Rules further
    ///   out, policies and other middleware are not run again.
    /// - A refusal ends the login at once. A check that is unavailable, or takes longer than a period,
    ///   is tried again, and the third in a row ends the login as `authorization_unavailable`. A panic
    ///   does so at once.
    /// - The first recheck comes at random between a tenth of a period and a whole one, so that streams
    ///   which opened together are not rechecked together. An ordinary request is checked once.
    /// - A request has one series of rechecks, at the shortest period among its rules. It runs in a
    ///   Tokio task, so a client that stops reading does not stall it.
    ///
    /// Wait on claims from inside the last rule. If only earlier ones are left, an inner rule is
    /// rechecked without the extensions that middleware added between the two.
    ///
    /// The claims own the rules and a copy of the head. So build each rule once, and put those claims
    /// neither into a rule nor into a shared slot in the head, or the request stays in memory for good.
    /// A period under a millisecond counts as one.
    pub fn recheck_every(mut self, period: Duration) -> Self {
        self.period = Some(period.clamp(SHORTEST_PERIOD, LONGEST_PERIOD));
        self
    }

    /// Does what the layer does, for a socket whose token came in its first message: runs the rule
    /// on the handshake's `head`, and leaves its value there.
    ///
    /// ```
    /// use axum::http::request::Parts;
    /// use tower_web3auth::{AuthError, AuthorizeLayer, Web3AuthLayer};
    /// # async fn serve_socket() {}
    ///
    /// async fn session(auth: Web3AuthLayer, members: AuthorizeLayer, token: &str, mut head: Parts) -> Result<(), AuthError> {
    ///     auth.admit(token, &mut head).await?;
    ///     let claims = members.admit(&mut head).await?;
    ///     tokio::select! {
    ///         biased;
    ///         why = claims.ended() => Err(why),
    ///         () = serve_socket() => Ok(()),
    ///     }
    /// }
    /// ```
    ///
    /// A head keeps the values of the rules that it has passed, so give each new token a fresh copy of
    /// the handshake's. A rule that a head passes twice is rechecked as it saw the head first.
    ///
    /// # Errors
    ///
    /// The layer's refusal, even if it is [`optional`](Self::optional). A caller whom the rule
    /// refuses is left without claims.
    pub async fn admit(&self, head: &mut Parts) -> Result<IdentityClaims, AuthError> {
        let claims = required_claims_in(&head.extensions).inspect_err(telemetry::refused)?;
        if let Err(error) = self.check(claims, head).await {
            telemetry::refused(&error);
            if !error.is_servers_fault() {
                make_guest(&mut head.extensions, error.clone());
            }
            return Err(error);
        }
        required_claims_in(&head.extensions)
    }

    pub(super) async fn decide(self, mut head: Parts) -> Admission {
        let mut duties = ResponseDuties::default();
        let refused = match required_claims_in(&head.extensions) {
            Err(error) => Some(error).filter(|error| !self.takes_for_a_guest(error)),
            Ok(claims) => match self.check(claims, &mut head).await {
                Ok(rechecked) => {
                    duties.end_stream_with = rechecked;
                    None
                }
                Err(error) if self.takes_for_a_guest(&error) => {
                    telemetry::anonymous(&error);
                    make_guest(&mut head.extensions, error);
                    None
                }
                Err(error) => Some(error),
            },
        };
        match refused {
            None => Ok((head, duties)),
            Some(error) => Err(refusal::respond(
                error,
                &head,
                head.extensions.get::<RefusalHook>(),
            )),
        }
    }

    /// Runs the rule. If it is to be rechecked, returns the claims that know of that.
    async fn check(
        &self,
        claims: IdentityClaims,
        head: &mut Parts,
    ) -> Result<Option<IdentityClaims>, AuthError> {
        // Boxed, so that a rule that is not rechecked does not pay for its room.
        let Some(enrolment) = Enrolment::new(&self.rule, self.period, &claims, head).map(Box::new)
        else {
            return (self.rule)(claims, head, None).await.map(|()| None);
        };
        let claims = enrolment.attach_to(&claims);
        (self.rule)(claims.clone(), head, None).await?;
        enrolment.complete(self.period);
        head.extensions.insert(claims.clone());
        Ok(Some(claims))
    }

    fn takes_for_a_guest(&self, error: &AuthError) -> bool {
        self.admits_guests && !error.is_servers_fault()
    }
}

impl fmt::Debug for AuthorizeLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthorizeLayer")
            .field("optional", &self.admits_guests)
            .field("recheck_every", &self.period)
            .finish_non_exhaustive()
    }
}

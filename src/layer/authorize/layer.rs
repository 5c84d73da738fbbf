use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use http::{Extensions, request::Parts};

use super::rule::{Rule, Typed};
use crate::{
    claims::IdentityClaims,
    clock::TEN_YEARS,
    error::AuthError,
    layer::{
        extensions::{make_refused, required_claims_in},
        future::{Admission, Duties},
        login::{self, Check, Handshake, Hold, Repeat, USUAL_PERIOD},
        refusal::{self, RefusalHook},
    },
    telemetry,
};

const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// Lets a request go on only if an async rule of yours allows it, and puts what the rule returns in
/// the request's extensions.
///
/// A [`Web3AuthLayer`](crate::Web3AuthLayer) verifies the token, and any number of these layers go
/// inside it. The rule runs on every request, and may ask a database. It refuses with
/// [`AuthError::forbidden`], [`AuthError::revoked`] or [`AuthError::unavailable`]. While a stream, an
/// upload or a socket is open, the rule is [run again](Self::recheck_every) every 30 seconds, and a
/// refusal ends them.
///
/// Put the two layers on together, as a tuple. A route that misses them then has no claims, and a
/// handler that needs claims refuses with `missing_layer`.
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
///     .route_layer((Web3AuthLayer::new("your-client-id")?, members));
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// The rule does not run for a request that has no claims. A guest is refused with `missing_token`,
/// or with the error of its bad token. A request that never met `Web3AuthLayer` is refused with
/// `missing_layer`. Refusals take the same form as that layer's, and pass through its
/// [`on_refusal`](crate::Web3AuthLayer::on_refusal).
///
/// While the rule runs, the request keeps its slot of an inner `ConcurrencyLimit` or `Buffer`. If the
/// rule panics, the request fails as it does when a handler panics. The layer sets no time limit on this
/// check, so give your query one.
///
/// On a server, the rule is dropped if the caller leaves. A Cloudflare Worker stops it without dropping
/// it, unless `waitUntil` keeps the request alive, as `tower-web3auth-worker` has it do.
#[derive(Clone)]
#[must_use]
pub struct AuthorizeLayer {
    rule: Arc<dyn Check>,
    admits_guests: bool,
    /// `None` for a rule that runs once.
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
            rule: Arc::new(Typed(rule, PhantomData)),
            admits_guests: false,
            period: Some(USUAL_PERIOD),
        }
    }

    /// Lets guests through, for pages that they see too. The `Web3AuthLayer` outside must
    /// [let guests in](crate::Web3AuthLayer::bad_token_as_guest) as well.
    ///
    /// A guest passes without the rule being run. A caller whom the rule refuses passes as a guest:
    /// the claims are taken out, and whatever needs them refuses with the rule's error. That refusal
    /// stands, so no `Web3AuthLayer` further in gives the request claims again. The errors
    /// `authorization_unavailable` and `missing_layer` still refuse the request.
    ///
    /// - A refusal does not take out the values of the rules before this one. So check for a ban in the
    ///   rule that loads the user, or the handler will find a banned user's value.
    /// - A guest has not been refused. If a `Web3AuthLayer` further in accepts a token that the outer
    ///   one did not, its user has not met this rule. So put the rule inside that layer too.
    pub fn optional(mut self) -> Self {
        self.admits_guests = true;
        self
    }

    /// Sets how often the rule is run again while a stream, an upload or a socket is open, or while
    /// something waits for [`IdentityClaims::ended`]. The default is 30 seconds.
    ///
    /// Each such run is a recheck. If it refuses, the login ends for that request, and so does
    /// [whatever is open](crate::Web3AuthLayer#when-the-login-ends).
    ///
    /// - A recheck asks whether the token's key is still trusted, and then repeats every policy and
    ///   rule that let the request in, in order. Each gets the claims and the head that it had, with the
    ///   new values of the rules before it. A rule that is layered twice runs twice.
    /// - A request is rechecked at the shortest period among its rules. A period under a millisecond
    ///   counts as one millisecond.
    /// - A refusal ends the login at once, so a ban is noticed within one period and one check. On a
    ///   server a panic ends it too. On a Worker a panic stops every check in the instance.
    /// - The first recheck comes at a random time between a tenth of a period and a whole one, so that
    ///   streams which opened together are not rechecked together. If a pause of the process bunches
    ///   the rechecks, they are spread out again one period later.
    /// - A body that is over within a tenth of a period causes no recheck, and nor does a reply of known
    ///   length. So an ordinary request is checked once, and starts no task.
    /// - A body that nobody reads is not rechecked. When it is read again, it passes nothing until the
    ///   recheck that it has missed is over.
    /// - A recheck runs in the `tracing` span in which its request was first checked.
    ///
    /// # Outages
    ///
    /// A check that is unavailable, or takes longer than a period, has failed and is tried again.
    /// An outage of under two periods ends no login, however the checks are spaced. A rule that keeps
    /// failing ends the login as `authorization_unavailable` within three periods and one check. The
    /// layer sees an outage only through its checks, which sets these limits:
    ///
    /// - An outage counts from the start of the first check that fails, and is over when one succeeds.
    ///   Two outages with no good check between them are one.
    /// - A check that hangs takes a whole period. A rule that keeps hanging therefore ends the login
    ///   three periods after the first such check began, which can be four after the outage did. For a
    ///   sooner end, give your query a time limit.
    /// - No check runs while the process is paused or nothing is read. The three periods may then count
    ///   from when checks resume, and a slow rule may run once more. A gap between two failed checks
    ///   counts as one period at most.
    /// - A check that a freeze of the process cuts off counts as failed, so an outage of one period
    ///   straight after the freeze can end that login. On a host that freezes, choose a period that is
    ///   longer than the outages that you expect.
    ///
    /// # What it costs
    ///
    /// - Each open stream runs its rules once a period. With one query in the rule and a period of ten
    ///   seconds, 1,000 streams make 100 queries a second.
    /// - All users' rechecks share the rule's pool of connections. One user with thousands of streams
    ///   can fill it, so that other users' checks time out and their streams end. So cap each user's
    ///   open streams.
    /// - If the rule's database stays down, every open stream ends.
    /// - A copy of the request's extensions is kept until the reply ends. A pooled connection in them
    ///   stays in use for that long, so put the pool there instead.
    ///
    /// # Limits
    ///
    /// - Other middleware does not run again, so a value that it worked out from a rule's value stays as
    ///   it was. Work out such values in a rule.
    /// - No handler is cancelled, and one that has read its request and not yet replied has nothing open.
    ///   For long polling, return the response first and wait inside its body, or wait for `ended` too.
    pub fn recheck_every(mut self, period: Duration) -> Self {
        self.period = Some(period.clamp(SHORTEST_PERIOD, TEN_YEARS));
        self
    }

    /// Never runs the rule again for the same request. Use it for a rule that must not be repeated, such
    /// as one that charges a quota, or one about a single message of a socket.
    ///
    /// When later rules are rechecked, they see the value that this one returned.
    pub fn once(mut self) -> Self {
        self.period = None;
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
    /// The rule joins the login, and is rechecked from then on unless it says [`once`](Self::once).
    ///
    /// - A recheck does not update the values in your `head`. So call this again before each message
    ///   that changes something. A head that has passed the rule already adds no further recheck.
    /// - To ask one rule several questions, such as one for each subscription, give each its own copy of
    ///   a head that has not passed the rule. Each is rechecked for as long as you keep that copy, or the
    ///   claims that this returned for it. Of those that you have dropped, only the last is rechecked.
    /// - No reply marks the end of a login that [`Web3AuthLayer::admit`](crate::Web3AuthLayer::admit)
    ///   began, so its claims keep a copy of the head's extensions. Do not store the claims among those
    ///   yourself, or the two keep each other in memory. A rule's value may hold them, unless that rule
    ///   runs once and a rechecked one follows it.
    ///
    /// # Errors
    ///
    /// The layer's refusal, even if it is [`optional`](Self::optional). A caller whom the rule
    /// refuses is left without claims.
    pub async fn admit(&self, head: &mut Parts) -> Result<IdentityClaims, AuthError> {
        let mut claims = required_claims_in(&head.extensions).inspect_err(telemetry::refused)?;
        Hold::for_good(&mut claims);
        // A socket may run a rule for each of its messages, which must not add a check each time.
        let checked = match login::has_passed(&claims, &self.rule, self.period.is_some()) {
            true => self.rule.run(claims, head, None).await,
            false => self.check(claims, head).await,
        };
        if let Err(error) = checked {
            telemetry::refused(&error);
            if !error.is_servers_fault() {
                make_refused(&mut head.extensions, error.clone());
            }
            return Err(error);
        }
        required_claims_in(&head.extensions)
    }

    #[allow(
        clippy::manual_async_fn,
        reason = "an async fn would hold the head twice"
    )]
    pub(super) fn decide(self, mut head: Parts) -> impl Future<Output = Admission> + Send {
        async move {
            let mut duties = Duties::default();
            let refused = match required_claims_in(&head.extensions) {
                Err(error) => Some(error).filter(|error| !self.takes_for_a_guest(error)),
                Ok(mut claims) => {
                    let hold = Hold::on(&mut claims);
                    match self.check(claims, &mut head).await {
                        Ok(()) => {
                            duties.handshake = Handshake::intercept(&mut head, &hold);
                            duties.hold = Some(hold);
                            None
                        }
                        Err(error) if self.takes_for_a_guest(&error) => {
                            telemetry::anonymous(&error);
                            make_refused(&mut head.extensions, error);
                            None
                        }
                        Err(error) => Some(error),
                    }
                }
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
    }

    /// Runs the rule, and adds it to the login's checks if it lets the request in.
    async fn check(&self, mut claims: IdentityClaims, head: &mut Parts) -> Result<(), AuthError> {
        let mut repeat = match self.period {
            Some(_) => Repeat::on(head, &claims),
            None => Repeat::Value(Extensions::new()),
        };
        let values = match &mut repeat {
            Repeat::Run(_) => None,
            Repeat::Value(values) => Some(values),
        };
        self.rule.run(claims.clone(), head, values).await?;
        login::note_pass(&mut claims, Arc::clone(&self.rule), repeat, self.period);
        match head.extensions.get_mut() {
            Some(in_head) => *in_head = claims,
            None => drop(head.extensions.insert(claims)),
        }
        Ok(())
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

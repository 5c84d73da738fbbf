//! When a login ends, for work that outlasts its request.

use std::{
    any::Any,
    future::poll_fn,
    panic::RefUnwindSafe,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::{Duration, SystemTime},
};

use tokio::time::{Sleep, sleep};

use super::{IdentityClaims, Node};
use crate::error::{AuthError, Cause};

/// The access rules that let one request in, and that are to be asked again.
pub(crate) trait Rechecks: Any + Send + Sync + RefUnwindSafe {
    /// Completes when a recheck ends the login. Rechecks run from its first poll until its drop.
    fn wait(self: Arc<Self>) -> Waiting;

    /// Why a recheck has ended the login, if one has.
    fn refusal(&self) -> Option<AuthError>;

    /// Whether a rechecked rule stands outside the last one, and so has claims of its own.
    fn is_nested(&self) -> bool;
}

pub(crate) type Waiting = Pin<Box<dyn Future<Output = AuthError> + Send + Sync>>;

/// Timers miss a suspend or a clock that is set, so a wait looks at the clock now and then: soon at
/// first, and rarely on a long stream, of which a server may hold many thousands.
const FIRST_LOOK: Duration = Duration::from_millis(250);
const RAREST_LOOK: Duration = Duration::from_secs(30);

/// # Streams
impl IdentityClaims {
    /// When the verifier stops accepting this token: at `exp`, or at the end of
    /// [`max_token_age`](crate::VerifierBuilder::max_token_age) if that is sooner.
    pub fn valid_until(&self) -> SystemTime {
        let max_age = self.provenance().max_token_age;
        let too_old_at = max_age.and_then(|age| self.issued_at().checked_add(age));
        too_old_at.map_or(self.expires_at(), |at| at.min(self.expires_at()))
    }

    /// Completes when this login ends: with `expired_token` at [`valid_until`](Self::valid_until),
    /// or with an access rule's refusal at a [recheck](crate::AuthorizeLayer::recheck_every).
    ///
    /// The layers cannot end a WebSocket, or a response in a format that they do not know, so end
    /// those with this. The future borrows nothing.
    ///
    /// Call it on the claims that your handler receives, or that the last
    /// [`admit`](crate::AuthorizeLayer::admit) returned. Claims from before a rechecked rule know only
    /// of expiry. With a copy that an outer rule stored, a socket's inner rules may be rechecked
    /// without some of their extensions.
    ///
    /// ```
    /// # use tower_web3auth::IdentityClaims;
    /// # async fn serve_socket() {}
    /// # async fn close_socket(reason: &str) {}
    /// async fn session(claims: IdentityClaims) {
    ///     tokio::select! {
    ///         biased;
    ///         why = claims.ended() => close_socket(why.code()).await,
    ///         () = serve_socket() => {}
    ///     }
    /// }
    /// ```
    ///
    /// # Panics
    ///
    /// As Tokio does, if it must wait outside a runtime with timers.
    pub fn ended(&self) -> impl Future<Output = AuthError> + Send + Sync + Unpin + use<> {
        Ending::new(self.clone())
    }

    /// Completes at [`valid_until`](Self::valid_until). Unlike [`ended`](Self::ended), it knows
    /// nothing of access rules.
    ///
    /// It borrows nothing, and reads the verifier's clock whenever it is polled. Tokio's paused
    /// clock does not move that one, so a test must give the verifier a
    /// [`clock`](crate::VerifierBuilder::clock) that follows Tokio's.
    ///
    /// # Panics
    ///
    /// As Tokio does, if it must wait outside a runtime with timers.
    pub fn expired(&self) -> impl Future<Output = ()> + Send + Sync + Unpin + use<> {
        let mut ending = Ending::new(self.without_rechecks());
        poll_fn(move |cx| Pin::new(&mut ending).poll(cx).map(drop))
    }

    pub(crate) fn time_left(&self) -> Duration {
        let left = self
            .valid_until()
            .duration_since(self.provenance().clock.now());
        left.unwrap_or_default()
    }

    pub(crate) fn rechecks(&self) -> Option<&Arc<dyn Rechecks>> {
        match &*self.0 {
            Node::Plain(_) => None,
            Node::Rechecked(_, rechecks) => Some(rechecks),
        }
    }

    pub(crate) fn without_rechecks(&self) -> Self {
        match &*self.0 {
            Node::Plain(_) => self.clone(),
            Node::Rechecked(plain, _) => plain.clone(),
        }
    }

    pub(crate) fn with_rechecks(&self, rechecks: Arc<dyn Rechecks>) -> Self {
        Self(Arc::new(Node::Rechecked(self.without_rechecks(), rechecks)))
    }

    /// Verifying a request a second time must not shed the rules that it has passed.
    pub(crate) fn keep_rechecks_of(&mut self, earlier: Option<Self>) {
        if let Some(rechecks) = earlier.as_ref().and_then(Self::rechecks) {
            *self = self.with_rechecks(Arc::clone(rechecks));
        }
    }
}

/// Completes when a login ends.
pub(crate) struct Ending {
    claims: IdentityClaims,
    rechecks: Option<Waiting>,
    timer: Option<Pin<Box<Sleep>>>,
    look: Duration,
}

impl Ending {
    fn new(claims: IdentityClaims) -> Self {
        Self {
            rechecks: claims.rechecks().cloned().map(Rechecks::wait),
            claims,
            timer: None,
            look: FIRST_LOOK,
        }
    }

    /// For a body. Its rechecks begin now, since its first read can be put off for any time.
    pub(crate) fn begin(claims: IdentityClaims) -> Self {
        let mut ending = Self::new(claims);
        let _ = ending.poll_rechecks(&mut Context::from_waker(Waker::noop()));
        ending
    }

    /// Why the login has ended, if it has. Unlike a poll, this sets no timer, and gives the true
    /// answer even to a task that has used up its turn in Tokio.
    pub(crate) fn why(&self) -> Option<AuthError> {
        if self.claims.time_left().is_zero() {
            return Some(Cause::JUST_EXPIRED.into());
        }
        self.claims.rechecks()?.refusal()
    }

    /// As [`why`](Self::why), and wakes the caller when the login ends.
    pub(crate) fn watch(&mut self, cx: &mut Context<'_>) -> Option<AuthError> {
        match Pin::new(self).poll(cx) {
            Poll::Ready(why) => Some(why),
            Poll::Pending => None,
        }
    }

    fn poll_rechecks(&mut self, cx: &mut Context<'_>) -> Poll<AuthError> {
        let Some(rechecks) = &mut self.rechecks else {
            return Poll::Pending;
        };
        let why = ready!(rechecks.as_mut().poll(cx));
        self.rechecks = None;
        Poll::Ready(why)
    }
}

impl Future for Ending {
    type Output = AuthError;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<AuthError> {
        let this = self.get_mut();
        loop {
            if let Some(why) = this.why() {
                this.rechecks = None;
                return Poll::Ready(why);
            }
            let start = || Box::pin(sleep(this.claims.time_left().min(this.look)));
            if this
                .timer
                .get_or_insert_with(start)
                .as_mut()
                .poll(cx)
                .is_pending()
            {
                return this.poll_rechecks(cx);
            }
            (this.timer, this.look) = (None, RAREST_LOOK.min(this.look * 2));
        }
    }
}

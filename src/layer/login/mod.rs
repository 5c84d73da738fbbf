//! One request's login, and the end of whatever is still open when that login ends.
//!
//! A [`Login`] owns the list of the [`checks`] that let its request in, and every copy of the
//! request's claims points to it. Each open body, socket or `ended` future has a [`Watch`], which
//! starts a [`recheck`] when the [`pace`] says that one is due. With nothing open, nothing runs.

mod checks;
mod ended;
mod error;
mod pace;
mod recheck;
mod request_body;
#[cfg_attr(
    all(target_arch = "wasm32", target_os = "unknown"),
    path = "socket/absent.rs"
)]
mod socket;
mod watch;

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

pub(super) use checks::{Check, Repeat, Running, has_passed, note_pass, remove_values};
pub(super) use error::{BoxError, login_ended};
use recheck::Rechecks;
pub use request_body::RequestBody;
pub(super) use socket::Handshake;
use tokio::sync::Notify;
pub(super) use watch::{TIME_TO_FINISH, Watch};

use crate::{
    claims::IdentityClaims,
    error::{AuthError, Cause},
};

/// How often a login is rechecked, unless a rule says otherwise.
pub(super) const USUAL_PERIOD: Duration = Duration::from_secs(30);

pub(super) struct Login {
    /// The request's first token. It is not in the list of checks, so that a request without a rule
    /// or a policy needs no list.
    claims: IdentityClaims,
    holds: AtomicUsize,
    /// Whether a layer has wrapped the request's body, and its upgrade. The next one need not.
    is_body_watched: AtomicBool,
    #[cfg_attr(target_arch = "wasm32", allow(dead_code))]
    is_upgrade_watched: AtomicBool,
    /// Why a recheck has ended the login.
    refusal: OnceLock<Box<AuthError>>,
    /// Tells the watches that a recheck is over, or that a check has been added.
    changed: Notify,
    /// `None` until a check is added or a recheck is planned.
    rechecks: Mutex<Option<Box<Rechecks>>>,
}

/// A panic in a check ends the login, so nothing is seen half done.
impl RefUnwindSafe for Login {}
impl UnwindSafe for Login {}

impl Login {
    pub(super) fn of(claims: &IdentityClaims) -> Option<Arc<Self>> {
        let of_step = || checks::last_step(claims).map(|step| Arc::clone(&step.login));
        claims.attachment().or_else(of_step)
    }

    /// Whether rechecks already ask about this token's key.
    pub(super) fn began_with(&self, claims: &IdentityClaims) -> bool {
        let [own, new] = [&self.claims, claims].map(|claims| &claims.facts().provenance.keys);
        Arc::ptr_eq(own, new) && self.claims.token() == claims.token()
    }

    /// `grace` is how long after its token's expiry the login counts as good.
    fn why_ended(&self, grace: Duration) -> Option<AuthError> {
        if let Some(refusal) = self.refusal.get() {
            return Some(AuthError::clone(refusal));
        }
        let has_expired = self.time_left(grace).is_zero();
        has_expired.then(|| Cause::JUST_EXPIRED.into())
    }

    fn time_left(&self, grace: Duration) -> Duration {
        self.with_shortest_lived(|claims| claims.time_left(grace))
    }

    fn with_shortest_lived<T>(&self, read: impl FnOnce(&IdentityClaims) -> T) -> T {
        let later_token = self.lock().as_ref().and_then(|r| r.shortest_lived.clone());
        read(later_token.as_ref().unwrap_or(&self.claims))
    }

    fn lock(&self) -> MutexGuard<'_, Option<Box<Rechecks>>> {
        self.rechecks.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Marks a request as open. When the last hold is dropped, the login lets go of the request's
/// extensions. They may hold the claims, and the two would then keep each other in memory.
pub(super) struct Hold(Arc<Login>);

impl Hold {
    /// Holds the login of `claims`, and gives them one if they have none.
    pub(super) fn on(claims: &mut IdentityClaims) -> Self {
        if let Some(login) = Login::of(claims) {
            login.holds.fetch_add(1, Ordering::Relaxed);
            return Self(login);
        }
        let login = Arc::new(Login {
            claims: claims.clone(),
            holds: AtomicUsize::new(1),
            is_body_watched: AtomicBool::new(false),
            is_upgrade_watched: AtomicBool::new(false),
            refusal: OnceLock::new(),
            changed: Notify::new(),
            rechecks: Mutex::new(None),
        });
        claims.attach(login.clone());
        Self(login)
    }

    /// Gives `claims` a login if they have none. No reply ends it, so it lasts as long as they do.
    pub(super) fn for_good(claims: &mut IdentityClaims) {
        if Login::of(claims).is_none() {
            let hold = Self::on(claims);
            hold.0.holds.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Clone for Hold {
    fn clone(&self) -> Self {
        self.0.holds.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        // Usually no claims are left, and the whole login is dropped anyway.
        if Arc::strong_count(&self.0) > 1 && self.0.holds.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.let_go_of_request();
        }
    }
}

//! The logins with which one request's body ends.
//!
//! The body is wrapped before the layers further in have run, and those may give the request other
//! claims, as a rechecked rule does. They find the body's list through the request's extensions, and
//! add theirs.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    task::{Context, Waker},
};

use http::Extensions;

use crate::{
    claims::{IdentityClaims, Watch},
    error::AuthError,
};

pub(super) struct Logins(Arc<Mutex<List>>);

/// Weak, since a rechecked login keeps a copy of the extensions.
#[derive(Clone)]
struct Link(Weak<Mutex<List>>);

struct List {
    watches: Vec<Watch>,
    /// A reader that waits must look again when a login is added.
    reader: Option<Waker>,
}

impl Logins {
    pub(super) fn new(claims: Option<IdentityClaims>) -> Self {
        Self(Arc::new(Mutex::new(List {
            watches: claims.into_iter().map(Watch::begin).collect(),
            reader: None,
        })))
    }

    pub(super) fn link(&self, extensions: &mut Extensions) {
        extensions.insert(Link(Arc::downgrade(&self.0)));
    }

    pub(super) fn why_ended(&self) -> Option<AuthError> {
        self.lock().watches.iter().find_map(Watch::why_ended)
    }

    pub(super) fn why_ended_or_wake(&self, cx: &mut Context<'_>) -> Option<AuthError> {
        let mut list = self.lock();
        list.reader = Some(cx.waker().clone());
        list.watches
            .iter_mut()
            .find_map(|watch| watch.why_ended_or_wake(cx))
    }

    fn lock(&self) -> MutexGuard<'_, List> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// For a layer that has just changed a request's claims.
pub(in crate::layer) fn follow_new_claims(extensions: &Extensions) {
    if let Some(logins) = extensions.get().and_then(|Link(list)| list.upgrade())
        && let Some(claims) = extensions.get::<IdentityClaims>()
    {
        let logins = Logins(logins);
        logins.lock().watches.push(Watch::begin(claims.clone()));
        let reader = logins.lock().reader.take();
        reader.into_iter().for_each(Waker::wake);
    }
}

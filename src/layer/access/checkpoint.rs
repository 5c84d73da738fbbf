//! Ties a request's claims to the rules that let it in.
//!
//! Claims own a [`Checkpoint`], which owns the request's [`Series`] of rechecks. A request's
//! extensions may hold its claims, inside any type, so the series holds those only weakly.
//! Otherwise the two would keep each other in memory.

use std::{any::Any, mem, panic::RefUnwindSafe, pin::Pin, sync::Arc, time::Duration};

use http::{Extensions, request::Parts};

use super::{
    recheck::{Series, Step},
    rule::SharedRule,
};
use crate::{
    claims::{IdentityClaims, Rechecks},
    error::AuthError,
};

/// A rule that is to be rechecked if it lets the request in.
pub(super) struct Enrolment {
    checkpoint: Arc<Checkpoint>,
    /// `None` if this very head has passed the rule before.
    step: Option<Step>,
}

struct Checkpoint {
    series: Arc<Series>,
    rule: SharedRule,
    /// As the rule saw them. Holding them keeps them for its rechecks.
    _extensions: Arc<Extensions>,
    outer: Option<Arc<Checkpoint>>,
}

impl Enrolment {
    /// `None` unless the rule has a `period`, or is inside one that has.
    pub(super) fn new(
        rule: &SharedRule,
        period: Option<Duration>,
        claims: &IdentityClaims,
        head: &Parts,
    ) -> Option<Self> {
        let outer = claims.rechecks().cloned();
        let outer = outer.and_then(|outer| {
            (outer as Arc<dyn Any + Send + Sync>)
                .downcast::<Checkpoint>()
                .ok()
        });
        let series = match &outer {
            // A socket may run a rule for each of its messages, which must not add a step each time.
            Some(outer) if outer.has_passed(rule) => {
                let checkpoint = Arc::clone(outer);
                return Some(Self {
                    checkpoint,
                    step: None,
                });
            }
            Some(outer) => Arc::clone(&outer.series),
            None => Series::new(claims, period?),
        };
        let (rule, mut head) = (Arc::clone(rule), head.clone());
        let extensions = Arc::new(mem::take(&mut head.extensions));
        Some(Self {
            step: Some(Step {
                rule: Arc::clone(&rule),
                head,
                extensions: Arc::downgrade(&extensions),
            }),
            checkpoint: Arc::new(Checkpoint {
                series,
                rule,
                _extensions: extensions,
                outer,
            }),
        })
    }

    pub(super) fn attach_to(&self, claims: IdentityClaims) -> IdentityClaims {
        claims.with_rechecks(Some(self.checkpoint.clone()))
    }

    pub(super) fn complete(self, period: Option<Duration>) {
        self.checkpoint.series.add(self.step, period);
    }
}

impl Checkpoint {
    fn has_passed(&self, rule: &SharedRule) -> bool {
        let mut passed = std::iter::successors(Some(self), |inner| inner.outer.as_deref());
        passed.any(|checkpoint| Arc::ptr_eq(&checkpoint.rule, rule))
    }
}

impl Rechecks for Checkpoint {
    fn refusal(self: Arc<Self>) -> Pin<Box<dyn Future<Output = AuthError> + Send + Sync>> {
        Box::pin(async move { self.series.ending().await })
    }
}

/// A panic in a rule ends the login, so nothing is seen half done.
impl RefUnwindSafe for Checkpoint {}

//! Ties a request's claims to the rules that let it in.
//!
//! Claims own a [`Checkpoint`], which owns the request's [`Series`] of rechecks. A request's
//! extensions may hold its claims, inside any type, so the series holds those only weakly.
//! Otherwise the two would keep each other in memory.

use std::{any::Any, mem, panic::RefUnwindSafe, pin::Pin, sync::Arc, time::Duration};

use http::{Extensions, request::Parts};

use super::{recheck::Series, rule::SharedRule, steps::Step};
use crate::{
    claims::{IdentityClaims, Rechecks},
    error::AuthError,
};

type Erased = Arc<dyn Any + Send + Sync>;

/// A rule that is to be rechecked if it lets the request in.
pub(super) struct Enrolment {
    checkpoint: Arc<Checkpoint>,
    /// False if the pass is a repeat that is skipped.
    is_new: bool,
}

/// What becomes of a rule that one head passes again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    /// For a layer, which may see another head each time.
    Recheck,
    /// For `admit`. A socket may run a rule for each message, which must not add a step each time.
    Skip,
}

struct Checkpoint {
    series: Arc<Series>,
    step: Arc<Step>,
    /// As the rule saw them. The claims among them keep the checkpoints further out alive.
    _extensions: Arc<Extensions>,
}

impl Enrolment {
    /// `None` unless the rule has a `period`, or is inside one that has.
    pub(super) fn new(
        rule: &SharedRule,
        period: Option<Duration>,
        repeat: Repeat,
        claims: &IdentityClaims,
        head: &Parts,
    ) -> Option<Self> {
        let outer = claims.rechecks().map(|outer| Arc::clone(outer) as Erased);
        let outer = outer.and_then(|outer| outer.downcast::<Checkpoint>().ok());
        let (series, outer) = match outer {
            Some(checkpoint) if repeat == Repeat::Skip && checkpoint.has_passed(rule) => {
                return Some(Self {
                    checkpoint,
                    is_new: false,
                });
            }
            Some(outer) => (Arc::clone(&outer.series), Some(Arc::clone(&outer.step))),
            None => (Series::new(claims, period?), None),
        };
        let mut head = head.clone();
        let extensions = Arc::new(mem::take(&mut head.extensions));
        let step = Arc::new(Step {
            rule: Arc::clone(rule),
            claims: claims.without_rechecks(),
            head,
            extensions: Arc::downgrade(&extensions),
            outer,
        });
        Some(Self {
            checkpoint: Arc::new(Checkpoint {
                series,
                step,
                _extensions: extensions,
            }),
            is_new: true,
        })
    }

    pub(super) fn attach_to(&self, claims: &IdentityClaims) -> IdentityClaims {
        claims.with_rechecks(self.checkpoint.clone())
    }

    pub(super) fn complete(self, period: Option<Duration>) {
        let Checkpoint { series, step, .. } = &*self.checkpoint;
        series.add(self.is_new.then(|| Arc::clone(step)), period);
    }
}

impl Checkpoint {
    fn has_passed(&self, rule: &SharedRule) -> bool {
        let mut passed = std::iter::successors(Some(&self.step), |inner| inner.outer.as_ref());
        passed.any(|step| Arc::ptr_eq(&step.rule, rule))
    }
}

impl Rechecks for Checkpoint {
    fn refusal(self: Arc<Self>) -> Pin<Box<dyn Future<Output = AuthError> + Send + Sync>> {
        Box::pin(async move { self.series.ending().await })
    }
}

/// A panic in a rule ends the login, so nothing is seen half done.
impl RefUnwindSafe for Checkpoint {}

//! The rules that let one request in, and one run through all of them.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
};

use http::{Extensions, request::Parts};

use super::rule::SharedRule;
use crate::{claims::IdentityClaims, error::AuthError};

/// A rule, and the request as that rule saw it.
pub(super) struct Step {
    pub(super) rule: SharedRule,
    /// Without their rechecks. Two `Web3AuthLayer`s may give a request different claims.
    pub(super) claims: IdentityClaims,
    /// Without its extensions.
    pub(super) head: Parts,
    pub(super) extensions: Weak<Extensions>,
    /// The rule that this head passed last. A socket may copy its head, so steps form a tree.
    pub(super) outer: Option<Arc<Step>>,
}

/// In the order in which they were passed, so each comes after its outer one.
#[derive(Clone, Default)]
pub(super) struct Steps(Vec<Arc<Step>>);

impl Steps {
    pub(super) fn add(&mut self, step: &Arc<Step>) {
        if self.0.len() == self.0.capacity() {
            self.forget_repeats();
        }
        if !self.0.iter().any(|known| Arc::ptr_eq(known, step)) {
            self.0.push(Arc::clone(step));
        }
    }

    /// A socket may run a rule on a copy of its head for each message. Of the copies that it has
    /// dropped, only the last stays for each rule, since earlier claims may still wait on that.
    pub(super) fn forget_repeats(&mut self) {
        let mut dropped_rules = HashSet::new();
        // Newest first, so that forgetting a step can free its outer one in the same pass.
        self.0.reverse();
        self.0.retain(|step| {
            Arc::strong_count(step) > 1 || dropped_rules.insert(Arc::as_ptr(&step.rule).addr())
        });
        self.0.reverse();
    }

    pub(super) async fn run(self) -> Result<(), AuthError> {
        // For each step so far, its extensions, and the new values of its rule and those outside it.
        let mut done: Vec<(&Arc<Step>, Extensions, Extensions)> = Vec::new();
        for step in &self.0 {
            let is_outer = |other| {
                step.outer
                    .as_ref()
                    .is_some_and(|outer| Arc::ptr_eq(outer, other))
            };
            let outer = done.iter().rfind(|(other, ..)| is_outer(other));
            let mut values = outer.map(|(.., values)| values.clone()).unwrap_or_default();
            let mut head = step.head.clone();
            // A step's extensions are dropped with its claims, and the outer step's then stand in.
            let own = step.extensions.upgrade().map(Arc::unwrap_or_clone);
            head.extensions = own.or_else(|| Some(outer?.1.clone())).unwrap_or_default();
            head.extensions.extend(values.clone());
            head.extensions.insert(step.claims.clone());
            (step.rule)(step.claims.clone(), &mut head, Some(&mut values)).await?;
            done.push((step, head.extensions, values));
        }
        Ok(())
    }
}

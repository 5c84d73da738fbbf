//! The checks that let one request in, and one run through all of them.

use std::{
    collections::{HashMap, HashSet},
    iter, mem,
    panic::RefUnwindSafe,
    pin::Pin,
    sync::{Arc, Weak},
    time::Duration,
};

use http::{Extensions, request::Parts};

use super::{Login, socket};
use crate::{claims::IdentityClaims, error::AuthError};

/// A rule, or what a `Web3AuthLayer` asks of a token that it has verified.
pub(in crate::layer) trait Check: Send + Sync {
    /// Leaves the check's value, if it has one, in `head` and in `values`.
    fn run<'a>(
        &'a self,
        claims: IdentityClaims,
        head: &'a mut Parts,
        values: Option<&'a mut Extensions>,
    ) -> Running<'a>;

    fn remove_value(&self, _: &mut Extensions) {}
}

pub(in crate::layer) type Running<'a> =
    Pin<Box<dyn Future<Output = Result<(), AuthError>> + Send + 'a>>;

/// How a recheck repeats a check.
#[allow(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub(in crate::layer) enum Repeat {
    /// It runs the check on this copy of the head.
    Run(Parts),
    /// The check runs only once, and this value of its stands.
    Value(Extensions),
}

impl Repeat {
    /// Copies `head` without what a recheck makes anew, and without what would keep its login alive.
    pub(in crate::layer) fn on(head: &Parts, claims: &IdentityClaims) -> Self {
        let mut head = head.clone();
        head.extensions.remove::<IdentityClaims>();
        remove_values(claims, &mut head.extensions);
        socket::detach(&mut head.extensions);
        Self::Run(head)
    }
}

/// The last check that a head has passed. Its claims point here. A socket may copy its head, and
/// put each copy to other checks, so a step names the one before it.
pub(super) struct Step {
    pub(super) login: Arc<Login>,
    check: Arc<dyn Check>,
    claims: IdentityClaims,
    /// For a check that runs only once.
    value: Option<Extensions>,
    earlier: Option<Arc<Step>>,
}

impl RefUnwindSafe for Step {}

/// In a loop, since a long row of steps would otherwise overflow the stack.
impl Drop for Step {
    fn drop(&mut self) {
        while let Some(mut earlier) = self.earlier.take().and_then(Arc::into_inner) {
            self.earlier = earlier.earlier.take();
        }
    }
}

pub(super) fn last_step(claims: &IdentityClaims) -> Option<Arc<Step>> {
    claims.attachment()
}

fn steps(claims: &IdentityClaims) -> impl Iterator<Item = Arc<Step>> + use<> {
    iter::successors(last_step(claims), |step| step.earlier.clone())
}

/// Whether the head that has these claims has passed `check` with their token.
pub(in crate::layer) fn has_passed(
    claims: &IdentityClaims,
    check: &Arc<dyn Check>,
    must_run_again: bool,
) -> bool {
    steps(claims).any(|step| {
        Arc::ptr_eq(&step.check, check)
            && step.claims.token() == claims.token()
            && (step.value.is_none() || !must_run_again)
    })
}

/// Removes the values of the rules that these claims have passed.
pub(in crate::layer) fn remove_values(claims: &IdentityClaims, extensions: &mut Extensions) {
    steps(claims).for_each(|step| step.check.remove_value(extensions));
}

/// Adds a check that `claims` have passed to their login. `period` is how often it asks to be run.
pub(in crate::layer) fn note_pass(
    claims: &mut IdentityClaims,
    check: Arc<dyn Check>,
    repeat: Repeat,
    period: Option<Duration>,
) {
    let Some(login) = Login::of(claims) else {
        return;
    };
    let (head, value) = match repeat {
        Repeat::Run(head) => (Some(head), None),
        Repeat::Value(value) => (None, Some(value)),
    };
    let step = Arc::new(Step {
        login,
        check: Arc::clone(&check),
        claims: claims.detached(),
        value,
        earlier: last_step(claims),
    });
    if let Some(head) = head {
        let earlier = steps(claims).find(|step| step.value.is_none());
        let entry = Entry {
            step: Arc::downgrade(&step),
            earlier: earlier.map(|step| Arc::as_ptr(&step).addr()),
            check,
            claims: claims.detached(),
            head,
            standing_values: standing_values(claims),
        };
        step.login.add(entry, period);
    }
    claims.attach(step);
}

/// The values of the rules that ran once, unless a later rule has replaced them.
fn standing_values(claims: &IdentityClaims) -> Extensions {
    let mut values = Extensions::new();
    for step in steps(claims).collect::<Vec<_>>().into_iter().rev() {
        match &step.value {
            Some(value) => values.extend(value.clone()),
            None => step.check.remove_value(&mut values),
        }
    }
    values
}

/// A check that is to be repeated.
#[derive(Clone)]
pub(super) struct Entry {
    /// Its address is the entry's id. It is alive while the head, or its claims, are in use.
    step: Weak<Step>,
    /// The id of the entry that this head passed before.
    earlier: Option<usize>,
    check: Arc<dyn Check>,
    pub(super) claims: IdentityClaims,
    head: Parts,
    standing_values: Extensions,
}

/// In the order in which they were passed.
#[derive(Clone, Default)]
pub(super) struct Checks(Vec<Entry>);

impl Checks {
    /// Returns what it has forgotten to make room.
    pub(super) fn add(&mut self, entry: Entry) -> Vec<Entry> {
        let mut forgotten = Vec::new();
        if self.0.len() == self.0.capacity() {
            forgotten = self.forget_repeats();
            // So that the next sweep is as far off as the list is long.
            self.0.reserve_exact(self.0.len() + 1);
        }
        self.0.push(entry);
        forgotten
    }

    /// A socket may run a rule on a copy of its head for each message. Of the copies that it has
    /// dropped, only the last stays for each rule.
    pub(super) fn forget_repeats(&mut self) -> Vec<Entry> {
        if self.0.iter().all(|entry| entry.step.strong_count() > 0) {
            return Vec::new();
        }
        let (mut needed, mut rules) = (HashSet::new(), HashSet::new());
        let is_repeat = |entry: &mut Entry| {
            let stays = entry.step.strong_count() > 0
                || needed.contains(&entry.step.as_ptr().addr())
                || rules.insert(Arc::as_ptr(&entry.check).addr());
            needed.extend(entry.earlier.filter(|_| stays));
            !stays
        };
        self.0.reverse();
        let forgotten = self.0.extract_if(.., is_repeat).collect();
        self.0.reverse();
        forgotten
    }

    pub(super) fn take_extensions(&mut self) -> Vec<Extensions> {
        let entries = self.0.iter_mut();
        let all =
            entries.flat_map(|entry| [&mut entry.head.extensions, &mut entry.standing_values]);
        all.map(mem::take).collect()
    }

    pub(super) async fn run(self, login: &Arc<Login>) -> Result<(), AuthError> {
        // For each entry so far, the new values of its rule and of those that its head passed before.
        let mut values_by_id = HashMap::<usize, Extensions>::new();
        for mut entry in self.0 {
            let earlier = entry.earlier.and_then(|id| values_by_id.get(&id));
            let mut values = earlier.cloned().unwrap_or_default();
            values.extend(entry.standing_values);
            entry.claims.attach(login.clone());
            entry.head.extensions.extend(values.clone());
            entry.head.extensions.insert(entry.claims.clone());
            let running = entry
                .check
                .run(entry.claims, &mut entry.head, Some(&mut values));
            running.await?;
            values_by_id.insert(entry.step.as_ptr().addr(), values);
        }
        Ok(())
    }
}

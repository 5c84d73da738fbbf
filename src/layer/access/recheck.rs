//! Runs a request's rules again, for as long as something waits for its login to end.
//!
//! Claims own a [`Checkpoint`], which owns the request's one [`Series`], which owns the task. All
//! references the other way are weak. A head may hold claims, in any extension, so a strong one
//! would make a cycle.

use std::{
    any::Any,
    panic::RefUnwindSafe,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::Duration,
};

use http::{Extensions, request::Parts};
use tokio::{
    sync::watch,
    task::AbortHandle,
    time::{Instant, timeout, timeout_at},
};

use super::rule::SharedRule;
use crate::{
    claims::{IdentityClaims, Rechecks},
    error::{AuthError, Cause},
    telemetry,
};

const MAX_FAILURES_IN_A_ROW: u8 = 3;

/// The request as one rule saw it.
pub(super) struct Checkpoint {
    series: Arc<Series>,
    /// The claims in it keep the checkpoints further out alive.
    head: Parts,
}

struct Series {
    /// Without their rechecks.
    claims: IdentityClaims,
    /// Why the login has ended. Each waiter holds a receiver.
    ending: watch::Sender<Option<AuthError>>,
    schedule: Mutex<Schedule>,
}

/// It outlives the task, so that a caller which waits anew for each message puts off no recheck.
struct Schedule {
    steps: Vec<Step>,
    period: Duration,
    due_at: Instant,
    failures_in_a_row: u8,
    task: Option<AbortHandle>,
}

#[derive(Clone)]
struct Step {
    rule: SharedRule,
    checkpoint: Weak<Checkpoint>,
}

impl Checkpoint {
    /// `None` unless this rule has a `period`, or is inside one that has.
    pub(super) fn new(
        claims: &IdentityClaims,
        head: &Parts,
        period: Option<Duration>,
    ) -> Option<Arc<Self>> {
        let outer = claims
            .rechecks()
            .and_then(|outer| (&**outer as &dyn Any).downcast_ref::<Self>());
        let series = match outer {
            Some(outer) => Arc::clone(&outer.series),
            None => Series::new(claims, period?),
        };
        let head = head.clone();
        Some(Arc::new(Self { series, head }))
    }

    /// For when `rule` has let the request in.
    pub(super) fn add_to_series(self: &Arc<Self>, rule: &SharedRule, period: Option<Duration>) {
        let mut schedule = self.series.lock();
        if let Some(period) = period.filter(|period| *period < schedule.period) {
            schedule.period = period;
            schedule.due_at = schedule.due_at.min(first_due_at(period));
        }
        // A socket may run one rule for each of its messages, which must not add a step each time.
        let is_spent =
            |step: &&mut Step| Arc::ptr_eq(&step.rule, rule) && step.checkpoint.strong_count() == 0;
        let step = Step {
            rule: Arc::clone(rule),
            checkpoint: Arc::downgrade(self),
        };
        match schedule.steps.iter_mut().find(is_spent) {
            Some(spent) => *spent = step,
            None => schedule.steps.push(step),
        }
    }
}

impl Rechecks for Checkpoint {
    fn refusal(self: Arc<Self>) -> Pin<Box<dyn Future<Output = AuthError> + Send + Sync>> {
        Box::pin(async move {
            // In this order, or the task could find no waiter and stop.
            let mut ending = self.series.ending.subscribe();
            self.series.keep_running();
            let ended = ending.wait_for(Option::is_some).await;
            ended
                .ok()
                .and_then(|why| why.clone())
                .unwrap_or_else(interrupted)
        })
    }
}

/// A panic in a rule ends the login, so nothing is seen half done.
impl RefUnwindSafe for Checkpoint {}

impl Series {
    fn new(claims: &IdentityClaims, period: Duration) -> Arc<Self> {
        Arc::new(Self {
            claims: claims.clone(),
            ending: watch::Sender::new(None),
            schedule: Mutex::new(Schedule {
                steps: Vec::new(),
                period,
                due_at: first_due_at(period),
                failures_in_a_row: 0,
                task: None,
            }),
        })
    }

    fn lock(&self) -> MutexGuard<'_, Schedule> {
        self.schedule.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep_running(self: &Arc<Self>) {
        let mut schedule = self.lock();
        if schedule.task.is_none() {
            let task = Task {
                series: Arc::downgrade(self),
                ending: self.ending.clone(),
                is_released: false,
            };
            schedule.task = Some(tokio::spawn(task.run()).abort_handle());
        }
    }
}

impl Drop for Series {
    fn drop(&mut self) {
        if let Some(task) = &self.lock().task {
            task.abort();
        }
    }
}

struct Task {
    series: Weak<Series>,
    ending: watch::Sender<Option<AuthError>>,
    /// Whether it stopped because nobody waits, and so will be started again when somebody does.
    is_released: bool,
}

impl Task {
    async fn run(mut self) -> Option<()> {
        loop {
            self.wait_until_due().await?;
            // Boxed, so that an idle stream does not hold the room for a check.
            if let Err(error) = Box::pin(self.check()).await? {
                self.ending.send_replace(Some(error));
                return Some(());
            }
        }
    }

    /// `None` if nobody waits any more. A check that is due runs all the same, since a busy caller
    /// may wait only for moments.
    async fn wait_until_due(&mut self) -> Option<()> {
        loop {
            let due_at = self.series.upgrade()?.lock().due_at;
            if Instant::now() >= due_at || timeout_at(due_at, self.ending.closed()).await.is_err() {
                return Some(());
            }
            let series = self.series.upgrade()?;
            let mut schedule = series.lock();
            if self.ending.is_closed() {
                (schedule.task, self.is_released) = (None, true);
                return None;
            }
        }
    }

    /// An error ends the login.
    async fn check(&self) -> Option<Result<(), AuthError>> {
        let (claims, steps, period) = {
            let series = self.series.upgrade()?;
            let schedule = &mut *series.lock();
            schedule.due_at = Instant::now() + schedule.period;
            (
                series.claims.clone(),
                schedule.steps.clone(),
                schedule.period,
            )
        };
        // A client that has stopped reading would otherwise be rechecked for ever.
        if claims.time_left().is_zero() {
            let ago = Duration::ZERO;
            return Some(Err(Cause::Expired { ago }.into()));
        }
        let checked = timeout(period, run_rules(claims, steps)).await;
        let checked = checked.unwrap_or_else(|_| {
            Err(AuthError::unavailable(
                "a recheck took longer than its period",
            ))
        });
        let checked = checked.inspect_err(telemetry::recheck_failed);
        let series = self.series.upgrade()?;
        let failures = &mut series.lock().failures_in_a_row;
        *failures = if checked.is_ok() { 0 } else { *failures + 1 };
        let may_pass =
            |error: &AuthError| error.is_servers_fault() && *failures < MAX_FAILURES_IN_A_ROW;
        Some(checked.or_else(|error| if may_pass(&error) { Ok(()) } else { Err(error) }))
    }
}

/// After a panic in a rule, or the runtime's end, nothing would check the login again.
impl Drop for Task {
    fn drop(&mut self) {
        if !self.is_released && self.ending.borrow().is_none() {
            self.ending.send_replace(Some(interrupted()));
        }
    }
}

async fn run_rules(claims: IdentityClaims, steps: Vec<Step>) -> Result<(), AuthError> {
    let (mut head, mut values) = (None, Extensions::new());
    for Step { rule, checkpoint } in steps {
        // If only claims from further out are left, the rule gets the head from there.
        head = checkpoint.upgrade().map(|own| own.head.clone()).or(head);
        let head = head.as_mut().ok_or_else(interrupted)?;
        head.extensions.extend(values.clone());
        head.extensions.insert(claims.clone());
        rule(claims.clone(), head, Some(&mut values)).await?;
    }
    Ok(())
}

/// Streams that open together are spread over a period. A short wait is spared any recheck.
fn first_due_at(period: Duration) -> Instant {
    Instant::now() + period.mul_f64(1.0 - 0.9 * fastrand::f64())
}

fn interrupted() -> AuthError {
    AuthError::unavailable("a recheck panicked, or its runtime ended")
}

//! Checks the members whose checks have run out while something waits on them.

use std::{panic::AssertUnwindSafe, rc::Rc, time::Duration};

use futures_util::{FutureExt, future::join_all};
use tower_web3auth::AuthError;

use super::{
    login::{Login, in_time},
    now,
    room::{CHECKS_AT_ONCE, Room},
    seat::{Ending, Seat, Standing},
};
use crate::query::sleep;

/// An outage closes a member when it has lasted this many periods.
const PERIODS_OF_PATIENCE: u32 = 2;
/// The pause after a failure doubles from the first of these parts of a period to the second.
const FIRST_PAUSE_DIVISOR: u32 = 20;
const LONGEST_PAUSE_DIVISOR: u32 = 4;

/// A member that needs a check.
struct Due {
    seat: Rc<Seat>,
    /// When it became due, or was last tried.
    waits_since: Duration,
    has_been_tried: bool,
    /// When the first failure that kept it waiting was seen.
    outage_since: Option<Duration>,
}

impl Room {
    pub(super) fn start_rechecks(self: &Rc<Self>) {
        let is_needed = self.members().iter().any(|seat| self.is_due(seat));
        if is_needed && !self.is_rechecking.replace(true) {
            let room = self.clone();
            self.state.wait_until(async move {
                // With `--panic-unwind`, a panic in a text's filter must not stop rechecks for good.
                _ = AssertUnwindSafe(room.recheck()).catch_unwind().await;
                room.is_rechecking.set(false);
            });
        }
    }

    fn is_due(&self, seat: &Seat) -> bool {
        let is_wanted = seat.has_inbox() || seat.has_outbox() || self.waiting_for_a_seat.get() > 0;
        is_wanted && seat.is(Standing::Member) && seat.login().is_none()
    }

    /// In an outage, one member is tried at a time and stands for all. So an outage costs about ten
    /// queries, however many members wait.
    async fn recheck(&self) {
        let period = self.period.get();
        let (mut queue, mut pause) = (Vec::new(), None::<Duration>);
        loop {
            self.update(&mut queue);
            if queue.is_empty() {
                return;
            }
            let at_once = if pause.is_some() { 1 } else { CHECKS_AT_ONCE };
            let (count, began) = (queue.len().min(at_once), now());
            let checks = queue[..count].iter_mut().map(async |due| {
                (due.waits_since, due.has_been_tried) = (began, true);
                self.decide(&due.seat).await.err()
            });
            let failures = join_all(checks).await;

            let is_outage = failures.iter().all(Option::is_some);
            let of_the_rest = failures[0].as_ref().filter(|_| is_outage);
            for (index, due) in queue.iter_mut().enumerate() {
                let failure = failures.get(index).map_or(of_the_rest, Option::as_ref);
                let Some(error) = failure else {
                    // One whose own check has failed is not helped by another's success.
                    if index < count || !due.has_been_tried {
                        due.outage_since = None;
                    }
                    continue;
                };
                if *due.outage_since.get_or_insert_with(now) + period * PERIODS_OF_PATIENCE <= began
                {
                    self.end(&due.seat, Ending::refusal(error));
                }
            }
            let longer = pause.map_or(period / FIRST_PAUSE_DIVISOR, |pause| pause * 2);
            pause = is_outage.then_some(longer.min(period / LONGEST_PAUSE_DIVISOR));
            if let Some(pause) = pause {
                sleep(pause).await;
            }
        }
    }

    /// Leaves the members that are due in the queue, with those first that have waited longest for a try.
    fn update(&self, queue: &mut Vec<Due>) {
        queue.retain(|due| self.is_due(&due.seat));
        for seat in self.members() {
            if self.is_due(&seat) && !queue.iter().any(|due| Rc::ptr_eq(&due.seat, &seat)) {
                queue.push(Due {
                    seat,
                    waits_since: now(),
                    has_been_tried: false,
                    outage_since: None,
                });
            }
        }
        queue.sort_by_key(|due| (due.waits_since, due.has_been_tried));
    }

    /// Renews the seat or ends it. An error means that the layers could not decide.
    async fn decide(&self, seat: &Seat) -> Result<(), AuthError> {
        match self.check(seat).await {
            Ok(login) if login.holds() => self.renew(seat, login),
            Ok(login) if login.has_expired() => self.end(seat, Ending::EXPIRED),
            Ok(_) => return Err(AuthError::unavailable("the check took a whole period")),
            Err(error) if error.status().is_server_error() => return Err(error),
            Err(error) => self.end(seat, Ending::refusal(&error)),
        }
        Ok(())
    }

    async fn check(&self, seat: &Seat) -> Result<Login, AuthError> {
        let (token, period) = (
            seat.token.get().map_or("", |token| token),
            self.period.get(),
        );
        let check = async {
            let login = self.layers.verify(token, &seat.handshake, period).await?;
            self.layers.ask_rules(login).await
        };
        in_time(period, check).await
    }
}

//! When a login's next recheck is due, and how long its checks may keep failing.
//!
//! Each login has a timetable of its own: a random first time, and then one time in every period.
//! So streams that open together are not rechecked together. A pause of the process makes many
//! rechecks late at once, and each login then returns to its timetable.
//!
//! An outage is a row of rechecks that could not decide. It ends the login only after two periods.

use std::time::Duration;

use crate::host::Instant;

const LONGEST_OUTAGE_IN_PERIODS: u32 = 2;
/// The thread gets this long for other work between two rechecks, even if a rule blocks it.
const REST: Duration = Duration::from_millis(1);

/// A time that is short beside the period. No first recheck comes sooner, and a recheck that is
/// delayed by no more is on time.
pub(super) fn margin(period: Duration) -> Duration {
    period / 10
}

pub(super) struct Pace {
    period: Duration,
    /// The next time in the timetable.
    planned_at: Instant,
    /// One period after the last recheck began. No recheck waits longer, so that a return to the
    /// timetable never puts a ban off.
    deadline: Instant,
    /// During an outage: how much longer it may last, counted from when the last recheck began.
    outage_left: Option<Duration>,
    rests_until: Instant,
    /// Whether the last recheck was stopped before it had an answer.
    must_repeat: bool,
}

impl Pace {
    pub(super) fn new(period: Duration, checked_at: Instant) -> Self {
        let planned_at = checked_at + period - (period - margin(period)).mul_f64(fastrand::f64());
        Self {
            period,
            planned_at,
            deadline: planned_at,
            outage_left: None,
            rests_until: checked_at,
            must_repeat: false,
        }
    }

    pub(super) fn be_due_by(&mut self, time: Instant) {
        self.deadline = self.deadline.min(time);
    }

    pub(super) fn due_at(&self) -> Instant {
        let due_at = match self.outage_left {
            _ if self.must_repeat => self.rests_until,
            None => self.planned_at.min(self.deadline),
            Some(left) => {
                // The last recheck of an outage comes just when its time is up. Timers are a little
                // late, so a planned one shortly before that would only add a recheck.
                let latest = self.deadline - self.period.saturating_sub(left);
                let is_well_before = self.planned_at + margin(self.period) < latest;
                if is_well_before {
                    self.planned_at
                } else {
                    latest
                }
            }
        };
        due_at.max(self.rests_until)
    }

    /// Returns whether the recheck is late, as after a pause, or for a body that nobody was reading.
    pub(super) fn begin_check(&mut self, now: Instant) -> bool {
        // Nothing is known of a rule between two rechecks, so a longer gap counts as one period.
        let until_deadline = self.deadline.saturating_duration_since(now);
        let gap = self.period.saturating_sub(until_deadline);
        self.outage_left = self.outage_left.map(|left| left.saturating_sub(gap));
        if let Some(since_planned) = now.checked_duration_since(self.planned_at) {
            self.planned_at = now + (self.period - self.within_period(since_planned));
        }
        let is_late = now.saturating_duration_since(self.deadline) > margin(self.period);
        self.deadline = now + self.period;
        is_late
    }

    pub(super) fn end_check(&mut self, was_stopped: bool) {
        (self.rests_until, self.must_repeat) = (Instant::now() + REST, was_stopped);
    }

    pub(super) fn note_success(&mut self) {
        self.outage_left = None;
    }

    /// Notes that the recheck could not decide, and returns whether the login goes on.
    pub(super) fn bears_failure(&mut self, was_late: bool) -> bool {
        let mut longest = self.period * LONGEST_OUTAGE_IN_PERIODS;
        // Logins that were late together would have their last rechecks together, and could fail
        // those by their number alone. So each one's outage counts from its own next planned time.
        if was_late {
            longest +=
                self.within_period(self.planned_at.saturating_duration_since(Instant::now()));
        }
        !self.outage_left.get_or_insert(longest).is_zero()
    }

    /// What is left of `time` without its whole periods.
    fn within_period(&self, time: Duration) -> Duration {
        Duration::from_nanos((time.as_nanos() % self.period.as_nanos()) as u64)
    }
}

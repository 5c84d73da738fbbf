//! A timeout that counts only the time for which its task was running.

use std::{pin::pin, time::Duration};

use super::timing::Timing;
use crate::clock::{Clock, Moment};

pub(super) enum Ending<T, E> {
    /// With the time for which it speaks: an answer that is read after a pause is that much older.
    Succeeded(T, Moment),
    Failed(E),
    TimedOut,
    /// A pause may be to blame for how it ended, or it is no longer wanted.
    CutOff,
}

/// Runs `work` for at most `fetch_timeout`, waking often enough to notice a pause. At each waking
/// it tells `is_wanted` that it still runs.
pub(super) async fn run<T, E>(
    work: impl Future<Output = Result<T, E>>,
    timing: Timing,
    clock: &Clock,
    is_wanted: impl Fn(Moment) -> bool,
) -> Ending<T, E> {
    let (mut work, limit, pause) = (pin!(work), timing.fetch_timeout, timing.pause());
    let started = clock.moment();
    let (mut last_ran, mut awake, mut was_paused) = (started, Duration::ZERO, false);
    while awake < limit {
        let step = (pause / 2).min(limit - awake);
        let outcome = tokio::time::timeout(step, &mut work).await;
        let now = clock.moment();
        let gap = now.since(std::mem::replace(&mut last_ran, now));
        was_paused |= gap > pause;
        // Some time counts even then, so that a hung fetch ends on an overloaded runtime too.
        awake += if gap > pause { step } else { gap };
        match outcome {
            Ok(Ok(answer)) if was_paused => return Ending::Succeeded(answer, started),
            Ok(Ok(answer)) => return Ending::Succeeded(answer, now),
            Ok(Err(_)) if was_paused => return Ending::CutOff,
            Ok(Err(error)) => return Ending::Failed(error),
            // After so long, the network may have dropped the connection without a word.
            Err(_) if gap > limit.max(pause) || !is_wanted(now) => return Ending::CutOff,
            Err(_) => {}
        }
    }
    Ending::TimedOut
}

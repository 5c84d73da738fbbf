//! The promises about keys, checked against what a schedule's callers and its server saw.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use tower_web3auth::Verifier;

use super::{
    KEY_COUNT, KEYS, MILLISECOND,
    server::{Exchange, Server, Time},
};
use crate::{STOP_TASKS, support::verdict};

/// How often each thing happened, and the first seed in which it did.
pub type Tally = Arc<Mutex<BTreeMap<&'static str, (u64, u64)>>>;

#[derive(Clone, Copy)]
pub struct Settings {
    pub period: Duration,
    pub cooldown: Duration,
    pub fetch_timeout: Duration,
    /// For how long the runtime is busy each time that it has run its tasks.
    pub lateness: Duration,
}

impl Settings {
    /// How long a caller may take to learn that a fetch has ended. On a Worker nobody wakes it.
    pub fn time_to_notice(&self) -> Duration {
        STOP_TASKS.map_or(Duration::ZERO, |_| MILLISECOND * 25 + self.lateness)
    }
}

#[derive(Clone, Copy, Default)]
pub struct KeyHistory {
    pub published: Option<Time>,
    pub withdrawn: Option<Time>,
}

#[derive(Clone)]
pub struct Judge {
    pub seed: u64,
    pub tally: Tally,
    pub settings: Settings,
    pub server: Server,
    pub verifier: Verifier,
    pub keys: Arc<Mutex<[KeyHistory; KEY_COUNT]>>,
}

impl Judge {
    pub fn note(&self, holds: bool, [kept, broken]: [&'static str; 2]) {
        self.count(if holds { kept } else { broken });
    }

    fn count(&self, what: &'static str) {
        let mut tally = self.tally.lock().unwrap();
        tally.entry(what).or_insert((0, self.seed)).0 += 1;
    }

    /// Two fetches, each given a fifth more than its timeout, and a late start for each tenth of it.
    pub fn longest_wait(&self) -> Duration {
        let Settings {
            fetch_timeout,
            lateness,
            ..
        } = self.settings;
        fetch_timeout.mul_f64(2.4) + lateness * 26 + MILLISECOND * 100
    }

    /// Checks what holds for every caller. `call` also says whether it got the keys. Only
    /// `refresh` may not join a fetch that was sent before it came.
    async fn watch<T>(&self, may_join: bool, call: impl Future<Output = (T, bool)>) -> T {
        let (began, first, disturbances, was_down) = {
            let world = self.server.world();
            (
                world.now(),
                world.exchanges.len(),
                world.disturbances,
                world.outage.is_some(),
            )
        };
        let (arrival, stops) = (Arc::new(began), self.server.world().stops);
        self.server.world().callers.push(Arc::downgrade(&arrival));
        let (answer, got_keys) = call.await;
        let is_reported = self.verifier.status()[0].last_error().is_some();
        let mut world = self.server.world();
        // An older fetch may end while the caller's own waits out the 10 ms between two fetches.
        let is_in_the_gap = world.exchanges[..first].last().is_some_and(|e| {
            let was_over = e.ended.is_some_and(|at| at.monotonic <= began.monotonic);
            began.monotonic < e.sent.monotonic + MILLISECOND * 10 && (was_over || !e.went_smoothly)
        });
        let skipped = if may_join && !is_in_the_gap { 0 } else { first };
        if world.now().wall > began.wall {
            world.last_answered_at = Some(world.now().wall);
        }
        // A pause puts off a look at the state for as long as it lasts.
        let notice = self.settings.time_to_notice();
        if notice.is_zero() || world.disturbances == disturbances {
            self.note(
                world.fetches_in_a_row_since(began, skipped, notice) <= 2,
                [
                    "kept: callers wait through two fetches at most",
                    "BROKEN: a caller waits through more than two fetches",
                ],
            );
        }
        let met_a_stop = world.stops > stops;
        if met_a_stop && got_keys {
            self.count("served: a caller whose fetch stopped");
        }
        if was_down && !got_keys && world.disturbances == disturbances && !met_a_stop {
            self.note(
                is_reported,
                [
                    "kept: an outage is reported",
                    "BROKEN: an outage is not reported",
                ],
            );
        }
        // A caller cannot wait for ever, so pauses that spoil the fetches begun for it are an outage.
        let Settings {
            fetch_timeout,
            lateness,
            ..
        } = self.settings;
        let was_paused = world.disturbances > disturbances || lateness > fetch_timeout;
        let is_spoilt = world.exchanges[first..].iter().any(|e| !e.went_smoothly);
        if was_paused && is_spoilt && (is_reported || !got_keys) {
            for exchange in &mut world.exchanges[first..] {
                exchange.was_in_vain |= exchange.ended.is_some() && !exchange.went_smoothly;
            }
            if world.healthy_since().is_some() {
                world.recovered = Some(world.now());
                self.count("excused: pauses spoilt the fetches of a waiting caller");
            }
        }
        answer
    }

    pub async fn warm_up(self) {
        self.watch(true, async { ((), self.verifier.warm_up().await.is_ok()) })
            .await;
    }

    pub async fn refresh(self) {
        self.watch(false, async { ((), self.verifier.refresh().await.is_ok()) })
            .await;
    }

    pub async fn request(self, key: usize) {
        let Settings {
            period,
            cooldown,
            fetch_timeout,
            ..
        } = self.settings;
        let (began, healthy_before) = {
            let world = self.server.world();
            (world.now(), world.healthy_since())
        };
        let stops = self.server.world().stops;
        let call = async {
            let answer = verdict(&self.verifier, &KEYS[key].1).await;
            (answer, answer != "keys_unavailable")
        };
        let answer = self.watch(true, call).await;
        let history = self.keys.lock().unwrap()[key];
        let Some(published) = history.published else {
            return self.note(
                answer != "ok",
                [
                    "kept: an unpublished key is refused",
                    "BROKEN: an unpublished key verifies",
                ],
            );
        };
        if let Some(withdrawn) = history.withdrawn {
            // The manual's bound: two refresh periods and a fetch, once fetches no longer fail.
            // After a failure, a retry gets as long as a caller would wait for it.
            let retried =
                self.server.world().failing_until() + fetch_timeout / 5 + MILLISECOND * 12;
            if began.wall > withdrawn.wall.max(retried) + 2 * period + fetch_timeout {
                self.note(
                    answer != "ok",
                    [
                        "kept: a withdrawn key is refused in time",
                        "BROKEN: a withdrawn key verifies",
                    ],
                );
            }
            return;
        }
        let (healthy_after, had_outage) = {
            let world = self.server.world();
            (world.healthy_since(), world.recovered.is_some())
        };
        let (Some(_), Some(healthy)) = (healthy_before, healthy_after) else {
            return;
        };
        if answer == "keys_unavailable" && self.server.world().stops > stops {
            self.count("excused: a 503 for a caller whose fetch stopped");
        } else if !had_outage || began.monotonic > healthy.monotonic + cooldown.min(period) {
            self.note(
                answer != "keys_unavailable",
                [
                    "kept: a valid token gets no 503",
                    "BROKEN: a valid token gets 503",
                ],
            );
            // A made-up `kid` may have used up the fetch just before the key was published.
            if began.monotonic > published.monotonic + cooldown + fetch_timeout {
                self.note(
                    answer != "unknown_key",
                    ["kept: a new key is found", "BROKEN: a new key is refused"],
                );
            }
        }
    }

    pub fn check_rates(&self, has_manual_refreshes: bool) {
        let Settings {
            period, cooldown, ..
        } = self.settings;
        let world = self.server.world();
        for (index, pair) in world.exchanges.windows(2).enumerate() {
            let [earlier, later] = pair else { continue };
            let gap = later.sent.monotonic - earlier.sent.monotonic;
            self.note(
                gap >= MILLISECOND * 10,
                [
                    "kept: fetches are 10 ms apart",
                    "BROKEN: fetches are under 10 ms apart",
                ],
            );
            let ended_in_time = |e: &Exchange| {
                e.ended
                    .is_some_and(|at| at.monotonic <= earlier.sent.monotonic)
            };
            let was_alone = world.exchanges[..index].iter().all(ended_in_time);
            let was_over = earlier
                .ended
                .is_some_and(|at| at.monotonic < later.sent.monotonic);
            if has_manual_refreshes || !(earlier.went_smoothly && was_alone && was_over) {
                continue;
            }
            // A caller's second fetch revalidates too, if its first brought nothing fresh.
            let is_for_an_unknown_kid = world.exchanges[..index].last().is_some_and(|first| {
                let took = first.ended.map(|at| at.wall - first.sent.wall);
                first.went_smoothly
                    && took <= Some(self.settings.fetch_timeout)
                    && self.settings.lateness < period
            });
            let least = match (earlier.met_outage, earlier.revalidates, later.revalidates) {
                (true, ..) => (cooldown / 4).min(period),
                (false, _, false) => period,
                (false, true, true) if is_for_an_unknown_kid && earlier.is_for_new_callers => {
                    cooldown.min(period)
                }
                (false, _, true) => continue,
            };
            let holds = later.sent.wall - earlier.sent.wall >= least.mul_f64(0.9);
            self.note(
                holds,
                [
                    "kept: refreshes, retries and cooldowns keep their rate",
                    "BROKEN: a fetch comes early",
                ],
            );
        }
    }
}

//! Seeded schedules of requests, rotations, outages and pauses, on a virtual clock.
//!
//! A host has two runtimes, of which it drives one at a time, or none. Some hosts are late for every
//! timer, and some fetch through a stale mirror. `SCHEDULES` sets how many schedules run, and
//! `FIRST_SEED` where they start.
//!
//! `tests/worker_model` runs this too, with the crate's way of waiting on a Worker. There a host has
//! one runtime, and its fetches can stop without notice.

mod judge;
mod server;

use std::{
    sync::{Arc, LazyLock, Mutex},
    time::Duration,
};

use futures_util::{FutureExt as _, future::BoxFuture};
use judge::{Judge, KeyHistory, Settings, Tally};
use serde_json::json;
use server::{Outage, Server, Time, World};
use tokio::{
    runtime::{Builder, Runtime},
    task::JoinHandle,
    time::{Instant, advance, sleep, timeout},
};
use tower_web3auth::Issuer;

use crate::{
    STOP_TASKS,
    support::{HOUR, MINUTE, NOW, SECOND, Signer, builder, signer::jwks, unix},
};

const STEPS: usize = 60;
const KEY_COUNT: usize = 12;
const MILLISECOND: Duration = Duration::from_millis(1);

/// Keys, each with a token that outlives every schedule. The last is never published.
static KEYS: LazyLock<Vec<(Signer, String)>> = LazyLock::new(|| {
    let signers = (0..KEY_COUNT).map(|n| Signer::new(&n.to_string()));
    let with_token = |signer: Signer| {
        let token = signer.token(json!({ "exp": NOW * 2 }));
        (signer, token)
    };
    signers.map(with_token).collect()
});

#[test]
fn every_schedule_keeps_the_promises_about_keys() {
    let number = |name, default| std::env::var(name).map_or(default, |n| n.parse().unwrap());
    let (first, count) = (number("FIRST_SEED", 0), number("SCHEDULES", 300));
    let tally = Tally::default();
    for seed in first..first + count {
        Host::new(seed, &tally).run();
    }
    let tally = tally.lock().unwrap();
    println!("{count} schedules; each line has a count and its first seed: {tally:#?}");
    assert!(!tally.keys().any(|what| what.starts_with("BROKEN")));
    // Each promise must have been put to the test.
    let kept = tally.keys().filter(|what| what.starts_with("kept"));
    assert_eq!(kept.count(), 10);
    let has_stops = tally.contains_key("served: a caller whose fetch stopped");
    assert_eq!(has_stops, STOP_TASKS.is_some());
}

#[derive(PartialEq)]
enum Change {
    Publish,
    WithdrawOld,
}

struct Host {
    judge: Judge,
    random: fastrand::Rng,
    runtimes: [(Runtime, Vec<JoinHandle<()>>); 2],
    now: Instant,
    manual_refreshes: bool,
}

fn paused_runtime() -> (Runtime, Vec<JoinHandle<()>>) {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build();
    (runtime.unwrap(), Vec::new())
}

impl Host {
    fn new(seed: u64, tally: &Tally) -> Self {
        // The verifier's jitter comes from this thread's generator.
        fastrand::seed(seed);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut pick = |choices: &[Duration]| *random.choice(choices).unwrap();
        let fetch_timeout = pick(&[SECOND / 5, 5 * SECOND]);
        let lateness = [0, 0, 0, 0, 0, 2, 12, 50, 120, 300].map(|n| fetch_timeout * n / 100);
        let settings = Settings {
            period: pick(&[MILLISECOND * 20, SECOND, MINUTE, 10 * MINUTE]),
            cooldown: pick(&[Duration::from_nanos(1), SECOND, 10 * SECOND, HOUR]),
            fetch_timeout,
            lateness: pick(&lateness),
        };
        let soon = 4 * settings.period.max(settings.fetch_timeout) + settings.time_to_notice();
        let max_stale = pick(&[24 * HOUR, soon]);
        // Ahead of the clock of any runtime that is built later, which can then catch up.
        let origin = Instant::now() + 24 * HOUR;
        let server = Server(Arc::new(Mutex::new(World {
            origin,
            suspended: Duration::ZERO,
            random: random.fork(),
            fetch_timeout: settings.fetch_timeout,
            key_set: jwks(&[&KEYS[0].0]),
            mirror: (random.u8(..4) == 0).then(|| jwks(&[&KEYS[0].0])),
            outage: None,
            recovered: None,
            up_since: Duration::ZERO,
            freezes: Vec::new(),
            disturbances: 0,
            stops: 0,
            long_suspends: 0,
            exchanges: Vec::new(),
            callers: Vec::new(),
            last_answered_at: None,
        })));
        let (client, clock) = (server.clone(), server.clone());
        let verifier = builder()
            .without_issuer(Issuer::External)
            .without_issuer(Issuer::Unified)
            .http_client(tower::service_fn(move |r| client.clone().answer(r)))
            .clock(move || unix(NOW) + clock.world().now().wall)
            .refresh_interval(settings.period)
            .refetch_cooldown(settings.cooldown)
            .fetch_timeout(settings.fetch_timeout)
            .max_stale(max_stale)
            .cache_bytes(64 * 1024);
        let mut keys = [KeyHistory::default(); KEY_COUNT];
        keys[0].published = Some(Time::default());
        Self {
            judge: Judge {
                seed,
                tally: Arc::clone(tally),
                settings,
                server,
                verifier: verifier.build().unwrap(),
                keys: Arc::new(Mutex::new(keys)),
            },
            manual_refreshes: random.u8(..4) == 0,
            random,
            runtimes: [paused_runtime(), paused_runtime()],
            now: origin,
        }
    }

    fn run(mut self) {
        let (has_outages, has_pauses) = (self.random.bool(), self.random.u8(..5) > 0);
        for _ in 0..STEPS {
            match self.random.u8(..21) {
                0..8 => self.request(),
                8..11 => self.stay_awake(),
                11 => self.change_keys(Change::Publish),
                12 => self.change_keys(Change::WithdrawOld),
                13 if has_outages => self.change_health(),
                14 if self.manual_refreshes => self.refresh(),
                15 if STOP_TASKS.is_some() => self.stop_tasks_later(),
                20 if has_pauses => self.freeze_during_a_fetch(has_outages),
                15.. if has_pauses => self.pause(),
                _ => {}
            }
        }
        for _ in 0..self.runtimes.len() {
            let patience = self.judge.longest_wait();
            self.drive(async { sleep(patience).await });
            let are_done = self.runtimes[0].1.iter().all(JoinHandle::is_finished);
            self.judge.note(
                are_done,
                [
                    "kept: callers that were paused end",
                    "BROKEN: a paused caller hangs",
                ],
            );
            self.judge.server.world().disturbances += 1;
            self.runtimes.swap(0, 1);
        }
        self.judge.check_rates(self.manual_refreshes);
        self.end_runtime();
        self.runtimes.swap(0, 1);
        self.end_runtime();
    }

    /// Runs `work` on the first runtime, after bringing its clock up to date.
    fn drive(&mut self, work: impl Future<Output = ()>) {
        let (now, lateness) = (self.now, self.judge.settings.lateness);
        let overload = async {
            while !lateness.is_zero() {
                sleep(MILLISECOND).await;
                advance(lateness).await;
            }
            std::future::pending().await
        };
        self.now = self.runtimes[0].0.block_on(async {
            advance(now - Instant::now()).await;
            tokio::select! { biased; () = work => {}, () = overload => {} }
            Instant::now()
        });
    }

    /// A time near one of those at which the verifier's behaviour changes.
    fn some_time(&mut self) -> Duration {
        let settings = self.judge.settings;
        let scales = [
            MILLISECOND * 10,
            settings.fetch_timeout / 4,
            settings.fetch_timeout,
            settings.period,
        ];
        let scale = self.random.choice(scales).unwrap();
        MILLISECOND * self.random.u32(..=scale.as_millis() as u32 * 3)
    }

    fn request(&mut self) {
        let known = self.keys_published();
        let key = match self.random.u8(..8) {
            0 => KEYS.len() - 1,
            1..4 => known - 1,
            _ => self.random.usize(..known),
        };
        let request = match self.random.u8(..16) {
            0 => self.judge.clone().warm_up().boxed(),
            _ => self.judge.clone().request(key).boxed(),
        };
        match self.random.u8(..4) {
            0 => self.in_background(request),
            // A caller that leaves.
            1 => {
                let patience = MILLISECOND * self.random.u32(..30);
                self.drive(async { timeout(patience, request).await.unwrap_or_default() });
            }
            _ => self.wait_for(request),
        }
    }

    /// There a pause or the runtime's end may catch it.
    fn in_background(&mut self, call: BoxFuture<'static, ()>) {
        let task = self.runtimes[0].0.spawn(call);
        self.runtimes[0].1.push(task);
        self.drive(async { sleep(MILLISECOND).await });
    }

    fn refresh(&mut self) {
        self.judge.server.world().disturbances += 1;
        self.wait_for(self.judge.clone().refresh());
    }

    fn wait_for(&mut self, call: impl Future<Output = ()>) {
        let judge = self.judge.clone();
        self.drive(async {
            let ended = timeout(judge.longest_wait(), call).await.is_ok();
            judge.note(
                ended,
                ["kept: callers end in time", "BROKEN: a caller hangs"],
            );
        });
    }

    fn stay_awake(&mut self) {
        // Long waking hours under a short period would be nothing but fetches.
        let settings = self.judge.settings;
        let in_outage = self.judge.server.world().outage.is_some();
        let busiest = if in_outage {
            settings.cooldown.min(settings.period)
        } else {
            settings.period
        };
        let mut time = self.some_time().min(busiest.max(MILLISECOND * 10) * 8);
        if !settings.lateness.is_zero() {
            time = time.min(settings.lateness * 200);
        }
        self.drive(async { sleep(time).await });
    }

    fn change_keys(&mut self, change: Change) {
        let (judge, withdraws) = (self.judge.clone(), change == Change::WithdrawOld);
        let (now, known) = (self.time(), self.keys_published());
        let mut keys = judge.keys.lock().unwrap();
        if withdraws {
            for key in &mut keys[..known - 1] {
                key.withdrawn.get_or_insert(now);
            }
        } else if known < KEYS.len() - 1 {
            keys[known].published = Some(now);
        }
        let is_served = |key: &KeyHistory| key.published.is_some() && key.withdrawn.is_none();
        let served = keys.iter().zip(&*KEYS).filter(|(key, _)| is_served(key));
        let served: Vec<&Signer> = served.map(|(_, (signer, _))| signer).collect();
        let world = &mut *judge.server.world();
        world.key_set = jwks(&served);
        // The mirror lags only for new keys, since no promise covers its lag for a withdrawn one.
        if let Some(copy) = world.mirror.as_mut().filter(|_| withdraws) {
            copy.clone_from(&world.key_set);
        }
    }

    fn change_health(&mut self) {
        let outage = self
            .random
            .choice([Outage::Refusing, Outage::Erring, Outage::Hanging]);
        let now = self.time();
        let mut world = self.judge.server.world();
        world.outage = outage.filter(|_| world.outage.is_none());
        (world.recovered, world.up_since) = (Some(now), now.wall);
    }

    fn pause(&mut self) {
        let time = self.some_time();
        self.judge.server.world().disturbances += 1;
        match self.random.u8(..6) {
            // The process is frozen, or nothing drives its runtime.
            0..3 => self.freeze(time),
            3 => {
                self.note_if_long(time);
                let world = &mut *self.judge.server.world();
                world.suspended += time;
                world.long_suspends += usize::from(time > world.fetch_timeout);
            }
            _ if STOP_TASKS.is_some() => self.stop_tasks_later(),
            4 => self.runtimes.swap(0, 1),
            _ => self.end_runtime(),
        }
    }

    fn freeze(&mut self, time: Duration) {
        self.note_if_long(time);
        self.now += time;
    }

    fn note_if_long(&self, pause: Duration) {
        if pause > self.judge.settings.fetch_timeout {
            let now = self.time().wall;
            self.judge.server.world().freezes.push(now);
        }
    }

    /// Freezes the host once or twice while a caller waits, until the keys are overdue. Meanwhile
    /// an outage ends and the newest key is replaced. Single steps seldom line all that up.
    fn freeze_during_a_fetch(&mut self, has_outages: bool) {
        let (settings, newest) = (self.judge.settings, self.keys_published() - 1);
        self.wait_for(self.judge.clone().request(newest));
        if has_outages {
            self.judge.server.world().outage = Some(Outage::Erring);
        }
        self.in_background(self.judge.clone().request(KEYS.len() - 1).boxed());
        self.drive(async { sleep(10 * MILLISECOND).await });
        if self.judge.server.world().outage.is_some() {
            self.change_health();
        }
        self.change_keys(Change::Publish);
        self.change_keys(Change::WithdrawOld);
        for _ in 0..self.random.u8(1..=2) {
            self.judge.server.world().disturbances += 1;
            self.freeze(3 * (settings.period + settings.fetch_timeout));
            self.drive(async { sleep(MILLISECOND).await });
        }
        self.wait_for(self.judge.clone().request(newest));
    }

    fn keys_published(&self) -> usize {
        let keys = self.judge.keys.lock().unwrap();
        keys.iter().filter(|key| key.published.is_some()).count()
    }

    /// Stops whatever fetches are running, at a few moments during the next steps of the schedule.
    fn stop_tasks_later(&mut self) {
        let longest = self.judge.settings.fetch_timeout / 2;
        let gaps = [(); 4].map(|()| longest.mul_f64(self.random.f64().powi(3)));
        let server = self.judge.server.clone();
        self.runtimes[0].0.spawn(async move {
            for gap in gaps {
                sleep(gap).await;
                if STOP_TASKS.is_some_and(|stop| stop()) {
                    server.world().note_stop();
                }
            }
        });
        self.request();
    }

    /// Its tasks are dropped in its context, where they read its clock.
    fn end_runtime(&mut self) {
        self.drive(async {});
        let handle = self.runtimes[0].0.handle().clone();
        let _context = handle.enter();
        self.runtimes[0] = paused_runtime();
    }

    fn time(&self) -> Time {
        let world = self.judge.server.world();
        let monotonic = self.now - world.origin;
        let wall = monotonic + world.suspended;
        Time { monotonic, wall }
    }
}

//! A key server on the simulation's clock, which records every exchange.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, Weak},
    time::Duration,
};

use http::{Request, Response};
use tokio::{
    runtime::{self, Handle},
    time::{Instant, sleep},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    Refusing,
    Erring,
    Hanging,
}

/// A time on both of the host's clocks. Only `wall` runs while the machine is suspended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Time {
    pub monotonic: Duration,
    pub wall: Duration,
}

#[derive(Debug)]
pub struct Exchange {
    pub sent: Time,
    pub ended: Option<Time>,
    pub runtime: runtime::Id,
    pub revalidates: bool,
    /// Whether callers were waiting when it was sent, all had just come, and none had just left.
    pub is_for_new_callers: bool,
    pub met_outage: bool,
    /// Whether a pause spoilt it for a caller that then gave up, which counts as an outage.
    pub was_in_vain: bool,
    pub was_stopped: bool,
    /// Whether its answer was read with no pause, runtime change or manual refresh on the way.
    pub went_smoothly: bool,
}

pub struct World {
    pub origin: Instant,
    pub suspended: Duration,
    pub random: fastrand::Rng,
    pub fetch_timeout: Duration,
    pub key_set: String,
    /// A mirror's copy, which is the answer to any request that does not ask to revalidate.
    pub mirror: Option<String>,
    pub outage: Option<Outage>,
    /// When the last outage, or the last exchange that met one, ended.
    pub recovered: Option<Time>,
    /// When the server last came back, whatever the host has seen of that.
    pub up_since: Duration,
    /// When each pause began in which the whole host stood still for longer than `fetch_timeout`.
    pub freezes: Vec<Duration>,
    pub disturbances: usize,
    /// How often fetches were stopped without notice.
    pub stops: usize,
    /// How many suspends were longer than `fetch_timeout`.
    pub long_suspends: usize,
    pub exchanges: Vec<Exchange>,
    /// When each caller came. Those that have ended or left no longer upgrade.
    pub callers: Vec<Weak<Time>>,
    pub last_answered_at: Option<Duration>,
}

impl World {
    /// Needs a runtime's context.
    pub fn now(&self) -> Time {
        let monotonic = self.origin.elapsed();
        let wall = monotonic + self.suspended;
        Time { monotonic, wall }
    }

    /// A fetch that stops without notice runs no destructor, but its connection is closed.
    pub fn note_stop(&mut self) {
        self.stops += 1;
        for index in 0..self.exchanges.len() {
            if self.exchanges[index].ended.is_none() {
                self.exchanges[index].was_stopped = true;
                self.end(index);
            }
        }
    }

    fn end(&mut self, index: usize) {
        let now = self.now();
        self.exchanges[index].ended = Some(now);
        if self.exchanges[index].met_outage {
            let earlier = self.recovered.filter(|at| at.monotonic > now.monotonic);
            self.recovered = earlier.or(Some(now));
        }
    }

    /// Since when the host has seen nothing but a healthy server.
    pub fn healthy_since(&self) -> Option<Time> {
        let mut exchanges = self.exchanges.iter();
        let is_affected = exchanges.any(|e| e.met_outage && e.ended.is_none());
        (self.outage.is_none() && !is_affected).then(|| self.recovered.unwrap_or_default())
    }

    /// Until when, by the wall clock, fetches failed. One that the host reads after a freeze failed
    /// before the freeze, and says nothing about the server since.
    pub fn failing_until(&self) -> Duration {
        let now = self.now().wall;
        let failed = self
            .exchanges
            .iter()
            .filter(|e| e.met_outage || e.was_in_vain);
        let ends = failed.map(|exchange| {
            let ended = exchange.ended.map_or(now, |at| at.wall);
            let frozen = self.freezes.iter().find(|&&at| at >= exchange.sent.wall);
            frozen.map_or(ended, |&at| at.min(ended))
        });
        ends.fold(self.outage.map_or(self.up_since, |_| now), Duration::max)
    }

    /// How many exchanges this runtime has gone through, one after another, from `start` until now.
    /// Those before the index `first` are left out, and so is one that fits into the time that a
    /// caller takes to `notice` the end of another.
    pub fn fetches_in_a_row_since(&self, start: Time, first: usize, notice: Duration) -> usize {
        let (here, now) = (Handle::current().id(), self.now().monotonic);
        let exchanges = self.exchanges[first..].iter();
        let exchanges = exchanges.filter(|e| e.runtime == here && !e.was_stopped);
        let spans = exchanges.filter_map(|e| Some((e.ended?.monotonic, e.sent.monotonic)));
        let is_within = |&(ended, sent): &_| ended > start.monotonic && sent + notice < now;
        let mut spans: Vec<(Duration, Duration)> = spans.filter(is_within).collect();
        spans.sort();
        let (mut count, mut busy_until) = (0, Duration::ZERO);
        for (ended, sent) in spans {
            if sent >= busy_until && (count == 0 || ended >= busy_until + notice) {
                (count, busy_until) = (count + 1, ended);
            }
        }
        count
    }
}

#[derive(Clone)]
pub struct Server(pub Arc<Mutex<World>>);

impl Server {
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap()
    }

    /// The answer is settled when the request is sent, so a pause makes it old.
    pub async fn answer(self, request: Request<()>) -> io::Result<Response<String>> {
        let revalidates = request.headers().contains_key("cache-control");
        let (open, sent, before, latency, outage, key_set, timeout, luck) = {
            let world = &mut *self.world();
            let sent = world.now();
            let arrivals = world.callers.iter().filter_map(Weak::upgrade);
            let is_for_new_callers = arrivals.map(|at| at.wall).min() == Some(sent.wall)
                && world.last_answered_at != Some(sent.wall);
            world.exchanges.push(Exchange {
                sent,
                ended: None,
                runtime: Handle::current().id(),
                revalidates,
                is_for_new_callers,
                met_outage: world.outage.is_some(),
                was_in_vain: false,
                was_stopped: false,
                went_smoothly: false,
            });
            if let Some(copy) = world.mirror.as_mut().filter(|_| revalidates) {
                copy.clone_from(&world.key_set);
            }
            (
                Open(self.clone(), world.exchanges.len() - 1),
                sent,
                (world.disturbances, world.long_suspends),
                world
                    .fetch_timeout
                    .mul_f64(world.random.f64().powi(3) * 0.8),
                world.outage,
                world.mirror.as_ref().unwrap_or(&world.key_set).clone(),
                world.fetch_timeout,
                world.random.u8(..3),
            )
        };
        sleep(latency).await;
        let (is_undisturbed, was_left_unread) = {
            let world = self.world();
            let unread_for = world.now().monotonic - sent.monotonic - latency;
            let was_left_unread = unread_for > timeout || world.long_suspends > before.1;
            (world.disturbances == before.0, was_left_unread)
        };
        // A connection that nobody reads may be closed, or dropped on the way without a word.
        if outage == Some(Outage::Hanging) || (was_left_unread && luck == 0) {
            std::future::pending::<()>().await;
        }
        if was_left_unread && luck == 1 {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        // To the host, a refusal that it reads after a pause looks like the pause's doing.
        let was_slow = self.world().now().monotonic - sent.monotonic > timeout;
        let is_doubtful = was_slow && outage == Some(Outage::Refusing);
        self.world().exchanges[open.1].went_smoothly = is_undisturbed && !is_doubtful;
        match outage {
            None => Ok(Response::new(key_set)),
            Some(Outage::Erring) => Ok(Response::builder().status(500).body(key_set).unwrap()),
            Some(_) => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }
}

/// Ends an exchange, however its future ends.
struct Open(Server, usize);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.world().end(self.1);
    }
}

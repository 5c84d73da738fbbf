//! A key server on the simulation's clock, which records every exchange.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use http::{Request, Response};
use tokio::time::{Instant, sleep};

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
    pub revalidates: bool,
    pub met_outage: bool,
    /// Whether its answer was read with no pause, runtime change or manual refresh on the way.
    pub went_smoothly: bool,
}

pub struct World {
    pub origin: Instant,
    pub suspended: Duration,
    pub random: fastrand::Rng,
    pub fetch_timeout: Duration,
    pub key_set: String,
    pub outage: Option<Outage>,
    /// When the last outage, or the last exchange that met one, ended.
    pub recovered: Option<Time>,
    pub disturbances: usize,
    pub exchanges: Vec<Exchange>,
}

impl World {
    /// Needs a runtime's context.
    pub fn now(&self) -> Time {
        let monotonic = self.origin.elapsed();
        let wall = monotonic + self.suspended;
        Time { monotonic, wall }
    }

    /// Since when the host has seen nothing but a healthy server.
    pub fn healthy_since(&self) -> Option<Time> {
        let mut exchanges = self.exchanges.iter();
        let is_affected = exchanges.any(|e| e.met_outage && e.ended.is_none());
        (self.outage.is_none() && !is_affected).then(|| self.recovered.unwrap_or_default())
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
        let (open, sent, disturbances, latency, outage, key_set, timeout, luck) = {
            let world = &mut *self.world();
            let sent = world.now();
            world.exchanges.push(Exchange {
                sent,
                ended: None,
                revalidates: request.headers().contains_key("cache-control"),
                met_outage: world.outage.is_some(),
                went_smoothly: false,
            });
            (
                Open(self.clone(), world.exchanges.len() - 1),
                sent,
                world.disturbances,
                world
                    .fetch_timeout
                    .mul_f64(world.random.f64().powi(3) * 0.8),
                world.outage,
                world.key_set.clone(),
                world.fetch_timeout,
                world.random.u8(..3),
            )
        };
        sleep(latency).await;
        let unread_for = (self.world().now().wall - sent.wall).saturating_sub(latency);
        // A connection that nobody reads may be closed, or dropped on the way without a word.
        if outage == Some(Outage::Hanging) || (unread_for > timeout * 2 && luck == 0) {
            std::future::pending::<()>().await;
        }
        if unread_for > timeout / 2 && luck == 1 {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        {
            let mut world = self.world();
            world.exchanges[open.1].went_smoothly = world.disturbances == disturbances;
        }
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
        let mut world = self.0.world();
        let now = world.now();
        world.exchanges[self.1].ended = Some(now);
        if world.exchanges[self.1].met_outage {
            let earlier = world.recovered.filter(|at| at.monotonic > now.monotonic);
            world.recovered = earlier.or(Some(now));
        }
    }
}

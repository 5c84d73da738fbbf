//! The keys that an issuer's fetches have left, and what its server said about caching them.

use std::{collections::VecDeque, time::Duration};

use http::HeaderValue;

use crate::{
    crypto::Point,
    keys::{
        fetch::Fetched,
        read::{
            flaw::KeyFlaw,
            jwk::Entries,
            key::{Key, KeySet, PassedOver},
        },
    },
};

/// Far more than an issuer will ever leak, and a bound on what a broken one can cost.
const MAX_LEAKED: usize = 4096;

#[derive(Default)]
pub(super) struct Held {
    pub(super) set: KeySet,
    pub(super) etag: Option<HeaderValue>,
    max_age: Option<Duration>,
    age: Duration,
    /// Keys whose private half has been published. Taking it down again makes it no secret.
    leaked: VecDeque<Point>,
}

impl Held {
    pub(super) fn max_age_left(&self) -> Option<Duration> {
        Some(self.max_age?.saturating_sub(self.age))
    }

    /// Takes in a response. One without a usable key is an error, and ends the trust only in keys
    /// that it shows to be private.
    pub(super) fn update(&mut self, fetched: Fetched) -> Result<(), KeyFlaw> {
        let Some(mut entries) = fetched.entries else {
            self.max_age = fetched.max_age.or(self.max_age);
            self.age = fetched.age;
            return Ok(());
        };
        self.pass_over_leaked(&mut entries);
        let complaint = entries.complaint();
        self.set.passed_over = entries.passed_over.into();
        if let Some(flaw) = complaint {
            let held = self.set.keys.iter();
            self.set.keys = held.filter(|key| !self.is_exposed(key)).cloned().collect();
            // A later "not modified" must not vouch for a set that was changed here.
            self.etag = None;
            return Err(flaw);
        }
        let keys = entries.keys.into_iter();
        self.set.keys = keys.map(|key| self.set.identify(key)).collect();
        (self.etag, self.max_age, self.age) = (fetched.etag, fetched.max_age, fetched.age);
        Ok(())
    }

    fn pass_over_leaked(&mut self, entries: &mut Entries) {
        for point in &entries.leaked {
            if !self.leaked.contains(point) {
                self.leaked.truncate(MAX_LEAKED - 1);
                self.leaked.push_front(*point);
            }
        }
        let is_leaked = |key: &mut Key| self.leaked.contains(&key.point);
        for Key { kid, .. } in entries.keys.extract_if(.., is_leaked) {
            let flaw = KeyFlaw::Leaked;
            entries.passed_over.push(PassedOver { kid, flaw });
        }
    }

    fn is_exposed(&self, key: &Key) -> bool {
        let entry = self.set.passed_over_as(key.kid.as_deref());
        self.leaked.contains(&key.point) || entry.is_some_and(|e| e.flaw == KeyFlaw::Private)
    }
}

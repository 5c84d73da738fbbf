//! An issuer's last good keys, and what its server said about caching them.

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

/// Bounds the memory that a broken issuer can use up. A real one leaks far fewer keys.
const MAX_LEAKED: usize = 4096;

#[derive(Default)]
pub(super) struct KeyStore {
    pub(super) set: KeySet,
    pub(super) etag: Option<HeaderValue>,
    max_age: Option<Duration>,
    age: Duration,
    /// Keys whose private half has been published. They stay refused after it is taken down.
    leaked: VecDeque<Point>,
}

impl KeyStore {
    pub(super) fn max_age_left(&self) -> Option<Duration> {
        Some(self.max_age?.saturating_sub(self.age))
    }

    /// Takes in a response. One without a usable key is an error, and leaves the last good keys,
    /// except those that it shows to be private.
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
            // Keys may have been removed here, so the next fetch must bring the whole set.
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

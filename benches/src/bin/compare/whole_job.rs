//! Verifying a token and binding a wallet with `require_address`, up to a large app's size.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use tower_web3auth::{Verifier, VerifierBuilder};
use tower_web3auth_benches::{
    issuer::{Kind, Listed},
    median,
    memory::{self, MIB},
    ratio, report_target, wallets,
};

use crate::{
    Bench, OK, ROUNDS,
    contenders::{Call, Contender, Handler, bare_check, ours, ours_binding, peer_binding},
    own_copies, race,
};

const CACHE_BYTES: usize = 32 << 20;
/// More than the default cache holds, since an entry takes over 200 bytes.
const MOST_HELD: usize = CACHE_BYTES / 200;
/// About four times what the default cache holds.
const OVERFLOW_TOKENS: usize = 500_000;
const BATCH: usize = 20;

async fn warm(settings: VerifierBuilder) -> Verifier {
    let verifier = settings.build().unwrap();
    verifier.warm_up().await.unwrap();
    verifier
}

impl Bench {
    pub fn bound_calls(&self, users: Range<usize>, kind: Kind, listed: Listed) -> Vec<Call> {
        let call = |user| {
            let (key, address) = wallets::of_user(user);
            Call::new(
                &self.signer.token_with_key(user, kind, key, listed),
                Some(address),
            )
        };
        users.map(call).collect()
    }

    /// Makes the users' calls and sends each once, on two threads to save time.
    pub fn log_in(
        &self,
        verifier: &Verifier,
        users: Range<usize>,
        listed: Listed,
        handler: Handler,
    ) -> Vec<Call> {
        let middle = users.start.midpoint(users.end);
        let half = |users| {
            let calls = self.bound_calls(users, Kind::Valid, listed);
            for batch in calls.chunks(BATCH) {
                (ours_binding(verifier, handler).run)(&own_copies(batch.iter()), 1, OK);
            }
            calls
        };
        std::thread::scope(|scope| {
            let second = scope.spawn(|| half(middle..users.end));
            let mut calls = half(users.start..middle);
            calls.extend(second.join().unwrap());
            calls
        })
    }

    /// Ours, the peer, and a bare check.
    async fn binding_field(&self, verifier: &Verifier, handler: Handler) -> [Contender; 3] {
        let peer = peer_binding(&self.signer).await;
        [
            ours_binding(verifier, handler),
            peer,
            bare_check(&self.signer),
        ]
    }

    pub async fn bound_repeat_and_new(&self) {
        let verifier = self.verifier().await;
        let mut field = self.binding_field(&verifier, Handler::Bind).await;
        let one = own_copies(self.bound_calls(0..1, Kind::Valid, Listed::AppKeys).iter());
        let times = race(&mut field, |_, contender| match contender.name {
            "tower-web3auth" => (contender.run)(&one, 5000, OK),
            _ => (contender.run)(&one, BATCH, OK),
        });
        report_speed("a repeat token", &times, 150.0);

        let calls = self.bound_calls(1..1 + ROUNDS * BATCH, Kind::Valid, Listed::AppKeys);
        let times = race(&mut field, |round, contender| {
            (contender.run)(&own_copies(calls[round * BATCH..][..BATCH].iter()), 1, OK)
        });
        report_target(
            "a new token, in bare checks",
            ratio(&times[0], &times[2]),
            ..=1.25,
        );
        println!("  of the peer's time: {:.2}", ratio(&times[0], &times[1]));
    }

    pub async fn guide(&self) {
        for listed in [
            Listed::AppKeys,
            Listed::FourKeys,
            Listed::FourKeysAndThreeLinked,
        ] {
            println!("  {listed:?}");
            self.crowd(100_000, None, (listed, Handler::Guide), 15.0)
                .await;
        }
    }

    /// Each batch's whole time counts, so misses weigh as much as they cost.
    pub async fn crowd(
        &self,
        users: usize,
        cache_bytes: Option<usize>,
        (listed, handler): (Listed, Handler),
        target: f64,
    ) {
        let settings = cache_bytes.into_iter();
        let verifier =
            warm(settings.fold(self.keys.verifier(), VerifierBuilder::cache_bytes)).await;
        let calls = self.log_in(&verifier, 0..users, listed, handler);
        let mut field = self.binding_field(&verifier, handler).await;
        let random_batch = |contender: &mut Contender| {
            let batch = (0..BATCH).map(|_| &calls[fastrand::usize(..users)]);
            (contender.run)(&own_copies(batch), 1, OK)
        };
        let turn = |_, contender: &mut Contender| match contender.name {
            "tower-web3auth" => (0..50).map(|_| random_batch(contender)).sum::<f64>() / 50.0,
            _ => random_batch(contender),
        };
        // Until whole tokens have filled their share of the cache too.
        for round in 0..50 {
            turn(round, &mut field[0]);
        }
        report_speed("in random order", &race(&mut field, turn), target);
    }

    /// Tokens are made as they are needed, so that the cache is all that grows.
    pub async fn overflow(&self) {
        let verifier = self.verifier().await;
        let (mut verifying, mut binding) =
            (ours(&verifier), ours_binding(&verifier, Handler::Bind));
        let mut bare = bare_check(&self.signer);
        let before = memory::resident_bytes();
        let (mut with_layer, mut without, mut peak) = (Vec::new(), Vec::new(), before);
        for (round, first) in (0..OVERFLOW_TOKENS).step_by(BATCH).enumerate() {
            let batch = own_copies(
                self.bound_calls(first..first + BATCH, Kind::Valid, Listed::AppKeys)
                    .iter(),
            );
            let time = (verifying.run)(&batch, 1, OK);
            if first > MOST_HELD && round % 10 == 0 {
                with_layer.push(time);
                without.push((bare.run)(&batch, 1, OK));
                peak = peak.max(memory::resident_bytes());
            }
            // A repeat that binds, so that both parts of the cache fill.
            (binding.run)(&batch, 1, OK);
        }
        let growth = peak - before;
        println!(
            "  {OVERFLOW_TOKENS} distinct tokens; resident memory grew by {:.1} MiB",
            growth / MIB
        );
        report_target("growth over the bound", growth / CACHE_BYTES as f64, ..=1.5);
        report_target(
            "a new token in bare checks, once full",
            ratio(&with_layer, &without),
            ..=1.1,
        );
    }

    pub async fn polling(&self) {
        // The first tokens are from two days ago, and so is the clock until they fill the cache.
        let behind = Arc::new(AtomicU64::new(2 * 86_400 - 3600));
        let seconds = Arc::clone(&behind);
        let clock = move || SystemTime::now() - Duration::from_secs(seconds.load(Relaxed));
        let verifier = warm(self.keys.verifier().clock(clock)).await;
        let mut layer = ours_binding(&verifier, Handler::Bind);
        for call in self.bound_calls(0..MOST_HELD, Kind::Expired, Listed::AppKeys) {
            (layer.run)(&[call], 2, OK);
        }
        behind.store(0, Relaxed);
        // The keys have aged by two days too, and the first request would wait for new ones.
        verifier.refresh().await.unwrap();
        let clients = self.bound_calls(0..10_000, Kind::Valid, Listed::AppKeys);
        let mut bare = bare_check(&self.signer);
        let checks = clients[..100].chunks(1).map(|one| (bare.run)(one, 1, OK));
        let check = median(&checks.collect::<Vec<_>>());
        let paying = [(); 3].map(|()| {
            // A request that took over half as long as a check is taken to have paid for one.
            let times = clients.chunks(1).map(|one| (layer.run)(one, 1, OK));
            times.filter(|&time| time > check / 2.0).count() as f64 / 100.0
        });
        println!("  percent of 10,000 clients that pay a check, by round: {paying:.2?}");
        report_target("percent in the third round", paying[2], ..10.0);
    }
}

fn report_speed(work: &str, times: &[Vec<f64>], target: f64) {
    let label = format!("{work}, times as fast as a bare check");
    report_target(&label, ratio(&times[2], &times[0]), target..);
    println!(
        "  times as fast as the peer: {:.1}",
        ratio(&times[1], &times[0])
    );
}

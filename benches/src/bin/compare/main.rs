//! The layer in process, beside its peers and a bare signature check.
//!
//! Contenders take turns within each round. A time is the median round, and includes making the
//! request and dropping the response. Arguments run only the sections whose names contain one.

mod contenders;
mod rules;
mod waves;
mod whole_job;

use std::{
    ops::Range,
    pin::Pin,
    sync::Barrier,
    time::{Duration, Instant},
};

use contenders::{Call, Contender, Handler, bare_check, no_layer, ours, peers};
use http::StatusCode;
use tower_web3auth::Verifier;
use tower_web3auth_benches::{
    issuer::{KeyServer, Kind, Listed, Signer},
    median, memory, quantile, ratio, report_target,
};

#[global_allocator]
static ALLOCATOR: memory::Counting = memory::Counting;

const ROUNDS: usize = 401;
const OK: StatusCode = StatusCode::OK;

struct Bench {
    signer: Signer,
    keys: KeyServer,
}

#[tokio::main(flavor = "multi_thread", worker_threads = 1)]
async fn main() {
    let signer = Signer::new(0);
    let keys = KeyServer::start(&[&signer]);
    let bench = Bench { signer, keys };
    println!("token: {} bytes", bench.signer.token(0, Kind::Valid).len());
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let mut sections = 0;
    let mut run = async |name: &str, section: Pin<Box<dyn Future<Output = ()> + '_>>| {
        if wanted.is_empty() || wanted.iter().any(|part| name.contains(part)) {
            println!("\n{name}");
            let start = Instant::now();
            section.await;
            println!("  ({:.0} s)", start.elapsed().as_secs_f64());
            sections += 1;
        }
    };
    let bind = (Listed::AppKeys, Handler::Bind);
    let (crowd, million) = (
        bench.crowd(100_000, None, bind, 15.0),
        bench.crowd(1_000_000, Some(270 << 20), bind, 10.0),
    );
    // First, while no freed memory is there to hide growth.
    run("overflow", Box::pin(bench.overflow())).await;
    run(
        "bound: repeat and new",
        Box::pin(bench.bound_repeat_and_new()),
    )
    .await;
    run("bound: 100,000 users", Box::pin(crowd)).await;
    run("bound: a million users", Box::pin(million)).await;
    run("guide", Box::pin(bench.guide())).await;
    run("waves", Box::pin(bench.waves())).await;
    run("polling", Box::pin(bench.polling())).await;
    run("repeat", Box::pin(bench.repeat())).await;
    run("new", Box::pin(bench.new_tokens())).await;
    run("refused", Box::pin(bench.refused())).await;
    run("threads", Box::pin(bench.threads())).await;
    run("latency and allocations", Box::pin(bench.latency())).await;
    run("empty rule", Box::pin(bench.empty_rule())).await;
    run("idle streams", Box::pin(bench.idle_streams())).await;
    assert!(sections > 0, "no section's name contains any of {wanted:?}");
}

impl Bench {
    async fn verifier(&self) -> Verifier {
        let verifier = self.keys.verifier().build().unwrap();
        verifier.warm_up().await.unwrap();
        verifier
    }

    /// Ours, then the two peers.
    async fn field(&self) -> Vec<Contender> {
        let field = [ours(&self.verifier().await)].into_iter();
        field.chain(peers(&self.signer).await).collect()
    }

    fn calls(&self, users: Range<usize>, kind: Kind) -> Vec<Call> {
        let call = |user| Call::new(&self.signer.token(user, kind), None).own_copy();
        users.map(call).collect()
    }

    async fn repeat(&self) {
        for users in [1, 1000] {
            let (mut field, calls) = (self.field().await, self.calls(0..users, Kind::Valid));
            field.push(no_layer());
            (field[0].run)(&calls, 1, OK);
            let times = race(&mut field, |_, contender| match contender.name {
                "tower-web3auth" | "no layer" => (contender.run)(&calls, 5000 / users, OK),
                _ => (contender.run)(&calls[..users.min(25)], 25 / users.min(25), OK),
            });
            let label = format!("times the fastest peer, {users} user(s)");
            report_target(&label, ratio(fastest_peer(&times), &times[0]), 100.0..);
        }
    }

    async fn new_tokens(&self) {
        const BATCH: usize = 20;
        let (mut field, calls) = (
            self.field().await,
            self.calls(0..ROUNDS * BATCH, Kind::Valid),
        );
        field.push(bare_check(&self.signer));
        let times = race(&mut field, |round, c| {
            (c.run)(&own_copies(calls[round * BATCH..][..BATCH].iter()), 1, OK)
        });
        report_target(
            "of the fastest peer's time",
            ratio(&times[0], fastest_peer(&times)),
            ..=1.0,
        );
        report_target("bare signature checks", ratio(&times[0], &times[3]), ..=1.1);
    }

    async fn refused(&self) {
        for kind in [Kind::Expired, Kind::Foreign] {
            let (mut field, calls) = (self.field().await, self.calls(0..50, kind));
            let times = race(&mut field, |_, c| {
                (c.run)(&calls, 1, StatusCode::UNAUTHORIZED)
            });
            let label = format!("times the fastest peer, {kind:?}");
            report_target(&label, ratio(fastest_peer(&times), &times[0]), 15.0..);
        }
    }

    /// Both threads send the same tokens, each in an order of its own.
    async fn threads(&self) {
        let verifier = self.verifier().await;
        let (many, hot) = (
            self.calls(0..1000, Kind::Valid),
            self.calls(1000..1001, Kind::Valid),
        );
        for (label, calls, verifier) in [
            ("1,000 tokens", &many, Some(&verifier)),
            ("one hot token", &hot, Some(&verifier)),
            ("no layer, to show what the machine allows", &many, None),
        ] {
            let make = || verifier.map_or_else(no_layer, ours);
            let (mut one, mut two) = (Vec::new(), Vec::new());
            for _ in 0..ROUNDS / 8 {
                one.push(requests_per_microsecond(1, &make, calls));
                two.push(requests_per_microsecond(2, &make, calls));
            }
            let scaling = ratio(&two, &one);
            println!(
                "  {label}: {:.2} and {:.2} million a second, {scaling:.2} times",
                median(&one),
                median(&two)
            );
            if label == "1,000 tokens" {
                report_target("two threads over one", scaling, 1.7..);
            }
        }
    }

    /// Each request is timed alone, so a figure includes one reading of the clock.
    async fn latency(&self) {
        const REQUESTS: usize = 5000;
        let (valid, expired) = (
            self.calls(0..REQUESTS, Kind::Valid),
            self.calls(0..REQUESTS, Kind::Expired),
        );
        let repeated = vec![valid[0].clone(); REQUESTS];
        let mut field = self.field().await;
        field.push(no_layer());
        for (work, calls, status) in [
            ("new", &valid, OK),
            ("repeat", &repeated, OK),
            ("expired", &expired, StatusCode::UNAUTHORIZED),
        ] {
            for contender in field
                .iter_mut()
                .filter(|c| c.name != "no layer" || work == "repeat")
            {
                let mut times = Vec::with_capacity(REQUESTS);
                let before = memory::allocations();
                times.extend(
                    calls
                        .chunks(1)
                        .map(|one| (contender.run)(one, 1, status) / 1000.0),
                );
                let allocations = (memory::allocations() - before) as f64 / REQUESTS as f64;
                let (p50, p99) = (median(&times), quantile(&times, 0.99));
                println!(
                    "  {work:8}{:30} p50 {p50:7.2} us  p99 {p99:7.2} us  {allocations:5.1} allocations",
                    contender.name
                );
            }
        }
    }
}

fn own_copies<'a>(calls: impl Iterator<Item = &'a Call>) -> Vec<Call> {
    calls.map(Call::own_copy).collect()
}

fn race(field: &mut [Contender], turn: impl FnMut(usize, &mut Contender) -> f64) -> Vec<Vec<f64>> {
    race_for(ROUNDS, field, turn)
}

/// Each contender's time in each round.
fn race_for(
    rounds: usize,
    field: &mut [Contender],
    mut turn: impl FnMut(usize, &mut Contender) -> f64,
) -> Vec<Vec<f64>> {
    let mut times = vec![Vec::new(); field.len()];
    for round in 0..rounds {
        // The lead rotates, so that nobody always follows the same contender.
        for index in (0..field.len())
            .map(|index| (index + round) % times.len())
            .collect::<Vec<_>>()
        {
            times[index].push(turn(round, &mut field[index]));
        }
    }
    for (contender, times) in field.iter().zip(&times) {
        println!("  {:30}{:9.3} us", contender.name, median(times) / 1000.0);
    }
    times
}

fn fastest_peer(times: &[Vec<f64>]) -> &[f64] {
    let peers = times[1..=2].iter();
    peers
        .min_by(|a, b| median(a).total_cmp(&median(b)))
        .unwrap()
}

fn requests_per_microsecond(
    threads: usize,
    make: &(impl Fn() -> Contender + Sync),
    calls: &[Call],
) -> f64 {
    const TURN: Duration = Duration::from_millis(60);
    let (barrier, runtime) = (Barrier::new(threads), tokio::runtime::Handle::current());
    let work = || {
        let _context = runtime.enter();
        let (mut contender, mut calls) = (make(), own_copies(calls.iter()));
        fastrand::shuffle(&mut calls);
        (contender.run)(&calls, 1, OK);
        barrier.wait();
        let (start, mut requests) = (Instant::now(), 0);
        while start.elapsed() < TURN {
            (contender.run)(&calls, 1000 / calls.len(), OK);
            requests += 1000;
        }
        f64::from(requests) / start.elapsed().as_micros() as f64
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap())
            .sum()
    })
}

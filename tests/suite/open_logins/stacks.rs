//! Random stacks of both layers, judged by a simple model. `STACK=n` runs that seed alone.

use std::convert::Infallible;

use axum::{Extension, Router, body::Body, response::Response, routing};
use fastrand::Rng;
use futures_util::{StreamExt as _, stream};
use http_body_util::BodyExt as _;
use tokio::time::{sleep_until, timeout_at};
use tower::ServiceExt as _;

use super::*;

const STACKS: u64 = 3000;
const LAST_BAN: u64 = 100;
/// Timers round up to a millisecond.
const SLACK: Duration = Duration::from_millis(200);

#[tokio::test(start_paused = true)]
async fn in_any_stack_a_refusal_stands_and_only_a_refused_stream_ends() {
    let only = std::env::var("STACK").map(|seed| seed.parse().unwrap());
    let (mut wrong, mut seen) = (Vec::new(), Vec::new());
    for seed in only.clone().map_or(0..STACKS, |seed| seed..seed + 1) {
        fastrand::seed(seed);
        let case = Case::random(&mut Rng::with_seed(seed));
        let expected = case.expected();
        let (caller, ended_after) = case.run().await;
        let ended_in_time = match (expected.ends_between, ended_after) {
            (Some((earliest, latest)), Some(time)) => (earliest..=latest).contains(&time),
            (window, time) => window.is_none() && time.is_none(),
        };
        if caller != expected.caller || !ended_in_time {
            wrong.push(format!(
                "seed {seed}: {case:?}\nexpected {expected:?}\ngot {caller:?}, {ended_after:?}"
            ));
        }
        seen.push((caller, ended_after.is_some()));
    }
    assert!(wrong.is_empty(), "{} stacks, as {}", wrong.len(), wrong[0]);
    for caller in [Caller::Guest, Caller::Member] {
        let met_both = seen.contains(&(caller, true)) && seen.contains(&(caller, false));
        assert!(met_both || only.is_ok(), "the stacks are too tame");
    }
}

#[derive(Debug)]
struct Case {
    /// Outermost first.
    stack: Vec<Part>,
    reply: Reply,
    ranks: Ranks,
    /// In order: when one of the user's ranks falls, and the ranks from then on.
    bans: Vec<(Duration, Ranks)>,
}

/// The user's rank in each of two tables.
type Ranks = [u8; 2];

#[derive(Clone, Copy, Debug)]
enum Part {
    Auth {
        admits_guests: bool,
    },
    /// It trusts another key, and so takes the caller for a guest.
    ForeignAuth,
    /// An extension, with the rank that the rules inside it ask for.
    Needs(u8),
    Rule {
        rule: Rule,
        is_optional: bool,
        /// `None` for a rule that runs once.
        period: Option<Duration>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    /// Reads the first table, and leaves a [`Loaded`].
    Loads,
    /// Reads the rank in a [`Loaded`], and passes if there is none.
    ReadsLoaded,
    ReadsSecondTable,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reply {
    Events,
    LinesUntilOwnClaimsEnd,
    LinesUntilLoadedClaimsEnd,
}

#[derive(Clone)]
struct Needs(u8);

#[derive(Clone)]
struct Loaded(u8, IdentityClaims);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Caller {
    Refused,
    Guest,
    Member,
}

#[derive(Debug)]
struct Expected {
    caller: Caller,
    ends_between: Option<(Duration, Duration)>,
}

impl Case {
    fn random(rng: &mut Rng) -> Self {
        let auth = |rng: &mut Rng| Part::Auth {
            admits_guests: rng.bool(),
        };
        let mut stack = vec![auth(rng)];
        for _ in 0..rng.usize(1..10) {
            stack.push(match rng.u8(..12) {
                0 => Part::ForeignAuth,
                1..=3 => auth(rng),
                4..=6 => Part::Needs(rng.u8(1..=3)),
                _ => Part::Rule {
                    rule: [Rule::Loads, Rule::ReadsLoaded, Rule::ReadsSecondTable][rng.usize(..3)],
                    is_optional: rng.bool(),
                    period: [None, Some(PERIOD), Some(PERIOD / 3)][rng.usize(..3)],
                },
            });
        }
        let ranks = [(); 2].map(|()| rng.u8(..6).min(3));
        let (mut bans, mut now, mut at) = (Vec::new(), ranks, Duration::ZERO);
        for _ in 0..rng.u8(..4) {
            at += Duration::from_secs(rng.u64(1..LAST_BAN / 3));
            let table = rng.usize(..2);
            now[table] = now[table].saturating_sub(rng.u8(1..=2));
            bans.push((at, now));
        }
        let replies = [
            Reply::Events,
            Reply::LinesUntilOwnClaimsEnd,
            Reply::LinesUntilLoadedClaimsEnd,
        ];
        let reply = replies[rng.usize(..3)];
        Self {
            stack,
            reply,
            ranks,
            bans,
        }
    }

    /// The model. It follows the request inwards, and notes which ranks the rechecked rules need.
    fn expected(&self) -> Expected {
        let (mut has_claims, mut was_refused, mut needs) = (false, false, 1);
        let (mut is_loaded, mut is_loading_rechecked) = (false, false);
        let (mut shortest, mut rechecked) = (None::<Duration>, Vec::new());
        let mut gets_in = true;
        for part in &self.stack {
            match *part {
                Part::Auth { admits_guests } => {
                    has_claims = !was_refused;
                    gets_in &= has_claims || admits_guests;
                }
                Part::ForeignAuth => has_claims = false,
                Part::Needs(rank) => needs = rank,
                Part::Rule {
                    rule,
                    is_optional,
                    period,
                } => {
                    let table = usize::from(rule == Rule::ReadsSecondTable);
                    let reads_a_rank = rule != Rule::ReadsLoaded || is_loaded;
                    was_refused |= has_claims && reads_a_rank && self.ranks[table] < needs;
                    has_claims &= !was_refused;
                    gets_in &= has_claims || is_optional;
                    if !has_claims {
                        continue;
                    }
                    shortest = shortest.into_iter().chain(period).min();
                    if rule == Rule::Loads {
                        (is_loaded, is_loading_rechecked) = (true, period.is_some());
                    }
                    // The value of a rule that runs once stays as it was.
                    if period.is_some() && (rule != Rule::ReadsLoaded || is_loading_rechecked) {
                        rechecked.push((table, needs));
                    }
                }
            }
        }
        let caller = match (gets_in, has_claims) {
            (false, _) => Caller::Refused,
            (true, false) => Caller::Guest,
            (true, true) => Caller::Member,
        };
        let refuses = |ranks: &Ranks| rechecked.iter().any(|&(table, rank)| ranks[table] < rank);
        let ban = self.bans.iter().find(|(_, r)| gets_in && refuses(r));
        Expected {
            caller,
            ends_between: ban.map(|&(at, _)| (at, at + shortest.unwrap() + SLACK)),
        }
    }

    /// Who the handler saw, and when the reply ended.
    async fn run(&self) -> (Caller, Option<Duration>) {
        let ((auth, token), start) = (login(), Instant::now());
        let ranks = Arc::new(Mutex::new(self.ranks));
        let app = self.layered(self.handler(), &auth, &ranks);
        let request = bearer(&token).body(Body::empty()).unwrap();
        let response = app.oneshot(request).await.unwrap();
        let Some(&caller) = response.extensions().get::<Caller>() else {
            assert!(response.status().is_client_error());
            return (Caller::Refused, None);
        };
        let ban = async {
            for &(at, now) in &self.bans {
                sleep_until(start + at).await;
                *ranks.lock().unwrap() = now;
            }
        };
        let read = async {
            let patience = start + Duration::from_secs(LAST_BAN) + 2 * PERIOD;
            let body = timeout_at(patience, response.into_body().collect()).await;
            body.ok().map(|_| start.elapsed())
        };
        (caller, tokio::join!(ban, read).1)
    }

    fn handler(&self) -> Router {
        let reply = self.reply;
        let handler = async move |own: Option<IdentityClaims>, head: Parts| {
            let caller = own.as_ref().map_or(Caller::Guest, |_| Caller::Member);
            let loaded = head.extensions.get::<Loaded>().map(|l| l.1.clone());
            let awaited = match reply {
                Reply::Events => None,
                Reply::LinesUntilLoadedClaimsEnd => loaded,
                _ => own,
            };
            let silence = stream::pending::<Result<String, Infallible>>();
            let body = match awaited {
                Some(claims) => Body::from_stream(silence.take_until(claims.ended())),
                None => Body::from_stream(silence),
            };
            let content_type = match reply {
                Reply::Events => "text/event-stream",
                _ => "application/x-ndjson",
            };
            let response = Response::builder().header("content-type", content_type);
            response.extension(caller).body(body).unwrap()
        };
        Router::new().route("/", routing::get(handler))
    }

    fn layered(&self, app: Router, auth: &Web3AuthLayer, ranks: &Arc<Mutex<Ranks>>) -> Router {
        let rules = rules(ranks);
        self.stack.iter().rev().fold(app, |app, part| match *part {
            Part::Auth { admits_guests } if admits_guests => {
                app.layer(auth.clone().bad_token_as_guest())
            }
            Part::Auth { .. } => app.layer(auth.clone()),
            Part::ForeignAuth => app.layer(login().0.bad_token_as_guest()),
            Part::Needs(rank) => app.layer(Extension(Needs(rank))),
            Part::Rule {
                rule,
                is_optional,
                period,
            } => {
                let mut layer = rules[rule as usize].clone();
                if is_optional {
                    layer = layer.optional();
                }
                app.layer(match period {
                    None => layer.once(),
                    Some(PERIOD) => layer,
                    Some(period) => layer.recheck_every(period),
                })
            }
        })
    }
}

/// In the order of [`Rule`].
fn rules(ranks: &Arc<Mutex<Ranks>>) -> [AuthorizeLayer; 3] {
    fn require(rank: u8, head: &Parts) -> Result<u8, AuthError> {
        let needs = head.extensions.get().map_or(1, |Needs(rank)| *rank);
        (rank >= needs)
            .then_some(rank)
            .ok_or(AuthError::forbidden())
    }
    let (first, second) = (Arc::clone(ranks), Arc::clone(ranks));
    [
        AuthorizeLayer::new(async move |claims: IdentityClaims, head: &Parts| {
            require(first.lock().unwrap()[0], head).map(|rank| Loaded(rank, claims))
        }),
        AuthorizeLayer::new(async |_: IdentityClaims, head: &Parts| {
            require(head.extensions.get().map_or(3, |l: &Loaded| l.0), head)
        }),
        AuthorizeLayer::new(async move |_: IdentityClaims, head: &Parts| {
            require(second.lock().unwrap()[1], head)
        }),
    ]
}

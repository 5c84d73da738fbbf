//! What access rules cost: for each request, and for each idle stream that they recheck.

use std::{
    convert::Infallible,
    fmt::Debug,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};

use http::{HeaderValue, Request, Response, header, request::Parts};
use http_body_util::BodyExt as _;
use hyper::body::{Body, Bytes, Frame};
use tokio::task::JoinSet;
use tower::{Layer as _, Service, ServiceExt as _, service_fn};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{Kind, Listed},
    median, memory, report_target,
};

use crate::{
    Bench, OK,
    contenders::{Call, Handler, ours, ours_with_rule},
    race,
};

/// A tenth of the manual's, to keep the run short. So there are ten times as many checks a second.
const PERIOD: Duration = Duration::from_secs(3);
const SAMPLES_A_SECOND: u32 = 10;

impl Bench {
    pub async fn empty_rule(&self) {
        let (verifier, calls) = (self.verifier().await, self.calls(0..1, Kind::Valid));
        let rule = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| Ok(()));
        let mut field = [
            ours(&verifier),
            ours_with_rule("with a rule", &verifier, rule.clone()),
            ours_with_rule("with a rule that runs once", &verifier, rule.once()),
        ];
        let times = race(&mut field, |_, contender| (contender.run)(&calls, 2000, OK));
        for (contender, with_rule) in field.iter_mut().zip(&times).skip(1) {
            let added: Vec<_> = with_rule
                .iter()
                .zip(&times[0])
                .map(|(a, b)| a - b)
                .collect();
            let before = memory::allocations();
            (contender.run)(&calls, 1, OK);
            let allocations = memory::allocations() - before;
            println!(
                "  => {}: {:.2} us more, and {allocations} allocations in all",
                contender.name,
                median(&added) / 1000.0
            );
        }
    }

    /// Each stream has a user of its own. They all open at once, as after a deployment.
    pub async fn idle_streams(&self) {
        let verifier = self.verifier().await;
        let calls = self.log_in(&verifier, 0..100_000, Listed::AppKeys, Handler::Guide);
        let auth = Web3AuthLayer::from(verifier);
        for count in [10_000, 100_000] {
            println!("  {count} streams, rechecked every {PERIOD:?}");
            watch_streams(&auth, &calls[..count]).await;
        }
    }
}

async fn watch_streams(auth: &Web3AuthLayer, calls: &[Call]) {
    let (checks, is_banned) = (
        Arc::new(AtomicU64::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let shared = (Arc::clone(&checks), Arc::clone(&is_banned));
    let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        let (checks, is_banned) = &shared;
        checks.fetch_add(1, Relaxed);
        let account = claims.account().filter(|_| !is_banned.load(Relaxed));
        account.ok_or_else(AuthError::forbidden)
    });
    let kib_each = |before: f64| (memory::heap_bytes() - before) / calls.len() as f64 / 1024.0;

    let before = memory::heap_bytes();
    let mut streams = open(service_fn(subscribe), calls).await;
    tokio::time::sleep(PERIOD / 10).await;
    let unwatched = kib_each(before);
    streams.shutdown().await;

    let (before, members) = (memory::heap_bytes(), members.recheck_every(PERIOD));
    let mut streams = open(auth.layer(members.layer(service_fn(subscribe))), calls).await;
    let (busiest, mean) = checks_a_second(&checks).await;
    let added = kib_each(before) - unwatched;
    assert!(
        streams.try_join_next().is_none(),
        "one ended before the ban"
    );

    let banned_at = Instant::now();
    is_banned.store(true, Relaxed);
    streams.join_all().await;
    let periods = banned_at.elapsed().div_duration_f64(PERIOD);

    report_target("KiB that the layers add to each", added, ..8.0);
    let peak = busiest / mean;
    println!("  => checks in the busiest second: {busiest:.0}, {peak:.2} times the mean");
    println!("  => periods from a ban of all to the end of the last stream: {periods:.2}");
}

/// A task for each call, which reads its response to the end as a server's connection would.
async fn open<S, B>(mut service: S, calls: &[Call]) -> JoinSet<()>
where
    S: Service<Request<()>, Response = Response<B>, Error: Debug>,
    B: Body<Data: Send, Error: Send> + Send + 'static,
{
    let mut streams = JoinSet::new();
    for call in calls {
        let request = Request::get("/feed")
            .header(header::HOST, "shop.example")
            .header(header::ACCEPT, "text/event-stream")
            .header(header::USER_AGENT, "u".repeat(120))
            .header(header::AUTHORIZATION, call.own_copy().authorization);
        let response = service
            .ready()
            .await
            .unwrap()
            .call(request.body(()).unwrap());
        let response = response.await.unwrap();
        assert_eq!(response.status(), OK);
        let body = response.into_body();
        streams.spawn(async move {
            let mut body = pin!(body);
            while let Some(Ok(_)) = body.frame().await {}
        });
    }
    streams
}

/// The highest rate in any second of the next two periods, and the mean rate.
async fn checks_a_second(checks: &AtomicU64) -> (f64, f64) {
    let mut samples = Vec::new();
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / SAMPLES_A_SECOND);
    for _ in 0..=2 * PERIOD.as_secs() as u32 * SAMPLES_A_SECOND {
        ticks.tick().await;
        samples.push((Instant::now(), checks.load(Relaxed)));
    }
    let rate = |span: &[(Instant, u64)]| {
        let ((start, before), (end, after)) = (span[0], span[span.len() - 1]);
        (after - before) as f64 / (end - start).as_secs_f64()
    };
    let seconds = samples.windows(SAMPLES_A_SECOND as usize + 1);
    (seconds.map(rate).fold(0.0, f64::max), rate(&samples))
}

async fn subscribe(_: Request<()>) -> Result<Response<NoEvents>, Infallible> {
    let mut response = Response::new(NoEvents);
    let events = HeaderValue::from_static("text/event-stream");
    response.headers_mut().insert(header::CONTENT_TYPE, events);
    Ok(response)
}

struct NoEvents;

impl Body for NoEvents {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Pending
    }
}

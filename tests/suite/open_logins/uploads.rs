//! Request bodies behind `EndRequestBodyLayer`, read frame by frame.

use std::{
    convert::Infallible,
    error::Error,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use axum::{Extension, Router, body::Body, extract::Request, middleware::map_request};
use bytes::Bytes;
use futures_util::{FutureExt as _, StreamExt as _, stream};
use http::{HeaderMap, Response};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt as _, Empty, Full, StreamBody};
use tokio::{sync::mpsc, time::timeout};
use tower::{Layer, Service, ServiceExt as _, service_fn};
use tower_web3auth::{EndRequestBodyLayer, RequestBody, TokenSource};

use super::*;
use crate::{properties::seeded, streams::unchanged, support::log::Log};

const END: EndRequestBodyLayer = EndRequestBodyLayer::new();
/// A little more than a period, so that a recheck has run.
const ROUND: Duration = Duration::from_secs(31);

/// A handler that answers at once, and hands its request's body to the test.
pub(super) struct Handler<B>(mpsc::UnboundedSender<B>);

impl<B> Clone for Handler<B> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<B> Service<Request<B>> for Handler<B> {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = std::future::Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.0.send(request.into_body()).unwrap();
        std::future::ready(Ok(Response::default()))
    }
}

/// The body that a handler behind `layers` gets. The response is gone by then.
pub(super) async fn received<L, B, Inner>(layers: L, token: &str, body: B) -> Inner
where
    L: Layer<Handler<Inner>, Service: Service<Request<B>, Error = Infallible>>,
{
    let (sender, mut bodies) = mpsc::unbounded_channel();
    let request = bearer(token).body(body).unwrap();
    layers
        .layer(Handler(sender))
        .oneshot(request)
        .await
        .unwrap();
    bodies.try_recv().expect("the handler was not called")
}

pub(super) fn silent() -> Body {
    Body::from_stream(stream::pending::<Result<Bytes, Infallible>>())
}

fn chunks(count: usize) -> Body {
    Body::from_stream(stream::repeat(Ok::<_, Infallible>("chunk")).take(count))
}

pub(super) fn code_of(error: &(dyn Error + 'static)) -> &'static str {
    let mut sources = std::iter::successors(Some(error), |&error| error.source());
    sources
        .find_map(|source| source.downcast_ref().map(AuthError::code))
        .unwrap()
}

/// Reads until the body fails, and gives the error's code.
async fn failure(
    body: &mut RequestBody<impl http_body::Body<Error: Error + Send + Sync + 'static> + Unpin>,
) -> &'static str {
    loop {
        if let Err(error) = body.frame().await.expect("it ended cleanly") {
            return code_of(&*error);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_end_of_a_login_fails_the_body_at_any_pace_and_for_good() {
    let dripping = || {
        let drops = stream::repeat(Ok::<_, Infallible>("x"));
        Body::from_stream(drops.then(|byte| sleep(SECOND).map(move |()| byte)))
    };
    for (row, code, periods) in [
        (Row::Banned, "forbidden", 1),
        (Row::LoggedOut, "revoked_token", 1),
        (Row::Down, "authorization_unavailable", 3),
        (Row::Slow(HOUR), "authorization_unavailable", 4),
        (Row::Panicking, "authorization_unavailable", 1),
        (Row::Admin, "expired_token", 120),
    ] {
        for sent in [silent(), dripping()] {
            let ((auth, token), db) = (login(), Database::default());
            let mut body = received((auth, db.rechecking(), END), &token, sent).await;
            db.set(row);
            // In a task, so that only its own waker can wake it.
            let reading = tokio::spawn(async move { (failure(&mut body).await, body) });
            let reading = timeout(periods * PERIOD + SECOND / 10, reading);
            let (why, mut body) = reading.await.unwrap().unwrap();
            assert_eq!(why, code);
            db.set(Row::Admin);
            for _ in 0..3 {
                assert!(!body.is_end_stream() && body.size_hint().upper().is_none());
                assert_eq!(code_of(&*body.frame().await.unwrap().unwrap_err()), code);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_rule_the_body_fails_at_expiry() {
    let ((auth, token), start) = (login(), Instant::now());
    let mut body = received((auth, END), &token, silent()).await;
    assert_eq!(
        (failure(&mut body).await, start.elapsed()),
        ("expired_token", HOUR)
    );
}

#[tokio::test(start_paused = true)]
async fn a_late_reader_gets_nothing_that_had_come_and_no_clean_end() {
    let trailers = Ok::<_, Infallible>(Frame::<Bytes>::trailers(HeaderMap::new()));
    let only_trailers = Body::new(StreamBody::new(stream::iter([trailers])));
    for sent in [Body::from("whole"), chunks(3), chunks(0), only_trailers] {
        let ((auth, token), db) = (login(), Database::default());
        let mut body = received((auth, db.rechecking(), END), &token, sent).await;
        db.set(Row::Banned);
        sleep(ROUND + PERIOD / 10).await;
        assert_eq!(
            code_of(&*body.frame().await.unwrap().unwrap_err()),
            "forbidden"
        );
    }
}

#[tokio::test]
async fn a_body_that_always_has_more_cannot_keep_the_rechecks_from_running() {
    let ((auth, token), db) = (login(), Database::default());
    let members = db.members().recheck_every(SECOND / 1000);
    let mut body = received((auth, members, END), &token, chunks(50_000_000)).await;
    db.set(Row::Banned);
    assert_eq!(failure(&mut body).await, "forbidden");
}

/// Says that it is over as soon as the test does, whatever it still has.
struct Hinting(Body, Arc<Mutex<bool>>);

impl http_body::Body for Hinting {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        *self.1.lock().unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_ends_its_body_after_the_ban_does_not_make_it_whole() {
    let ((auth, token), db, is_over) = (login(), Database::default(), Arc::default());
    let sent = Hinting(chunks(1), Arc::clone(&is_over));
    let mut body = received((auth, db.rechecking(), END), &token, sent).await;
    body.frame().await.unwrap().unwrap();
    *is_over.lock().unwrap() = true;
    assert!(
        body.is_end_stream(),
        "while the login is good, the hint is the inner body's"
    );
    db.set(Row::Banned);
    db.claims().ended().await;
    assert!(!body.is_end_stream());
    assert_eq!(failure(&mut body).await, "forbidden");
}

#[tokio::test(start_paused = true)]
async fn a_body_that_only_seems_empty_fails_too() {
    let ((auth, token), db) = (login(), Database::default());
    let sent = Hinting(silent(), Arc::new(Mutex::new(true)));
    let mut body = received((auth, db.rechecking(), END), &token, sent).await;
    db.set(Row::Banned);
    assert_eq!(timeout(ROUND, failure(&mut body)).await, Ok("forbidden"));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_was_read_to_its_end_stays_whole() {
    let frames = [
        Frame::trailers(HeaderMap::new()),
        Frame::data(Bytes::from("late")),
    ];
    let trailers = Body::new(StreamBody::new(
        stream::iter(frames).map(Ok::<_, Infallible>),
    ));
    for (sent, reads) in [
        (Body::from("whole"), 1),
        (chunks(2), 3),
        (trailers, 1),
        (Body::empty(), 0),
    ] {
        let ((auth, token), db) = (login(), Database::default());
        let mut body = received((auth, db.rechecking(), END), &token, sent).await;
        for _ in 0..reads {
            body.frame().await.transpose().unwrap();
        }
        db.set(Row::Banned);
        sleep(2 * HOUR).await;
        assert!(body.is_end_stream() && body.frame().await.is_none());
        assert_eq!(body.size_hint().exact(), Some(0));
    }
}

#[test]
fn a_good_login_and_a_guest_get_the_clients_frames_hints_and_errors() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let (auth, signer) = offline_layer();
    // No silence is a tenth of this, so no recheck is late and puts a frame off.
    let members = Database::default().members().recheck_every(MINUTE);
    let (layers, token) = (
        (auth.bad_token_as_guest(), members.optional(), END),
        signer.valid(),
    );
    let check = |script: unchanged::Scripted| {
        runtime.block_on(async {
            let sent = unchanged::observe(script.clone(), &script).await;
            for token in [&token, "a guest"] {
                let body = received(layers.clone(), token, script.clone()).await;
                assert_eq!(unchanged::observe(body, &script).await, sent);
            }
        });
        Ok(())
    };
    seeded(1000).run(&unchanged::bodies(), check).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_guests_body_is_ended_by_no_ban() {
    let ((auth, token), db) = (login(), Database::default());
    db.set(Row::Banned);
    for (token, time) in [(&*token, HOUR - SECOND), ("", 2 * HOUR)] {
        let layers = (
            auth.clone().bad_token_as_guest(),
            db.rechecking().optional(),
            END,
        );
        let mut body = received(layers, token, silent()).await;
        timeout(time, body.frame()).await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_whom_a_later_layer_makes_a_guest_is_still_ended_by_a_ban() {
    let ((auth, token), db) = (login(), Database::default());
    db.set(Row::Member);
    let (pair, blind) = (
        (auth.clone(), db.rechecking()),
        auth.token_sources([]).optional(),
    );
    let bodies = [
        received((pair.clone(), admins().optional(), END), &token, silent()).await,
        received((pair, blind, END), &token, silent()).await,
    ];
    db.set(Row::Banned);
    for mut body in bodies {
        assert_eq!(timeout(ROUND, failure(&mut body)).await, Ok("forbidden"));
    }
}

#[tokio::test]
async fn an_empty_body_costs_no_allocation_and_so_no_timer_or_task() {
    let mut head = handshake();
    head.extensions
        .insert(admitted(&[Database::default().rechecking()]).await);
    let handler = service_fn(async |request: Request<RequestBody<Empty<Bytes>>>| {
        let (head, mut body) = request.into_parts();
        assert!(body.is_end_stream() && body.frame().await.is_none());
        // Memory that was freed would hide as much that is allocated.
        Ok::<_, Infallible>(Response::new(head))
    });
    let mut call = Box::pin(
        END.layer(handler)
            .oneshot(Request::from_parts(head, Empty::new())),
    );
    let cx = &mut Context::from_waker(Waker::noop());
    let allocated = memory::peak_of(|| assert!(call.as_mut().poll(cx).is_ready()));
    assert_eq!((allocated, tasks()), (0, 0));
}

#[tokio::test]
async fn a_read_that_need_not_wait_allocates_nothing() {
    let ((auth, token), db) = (login(), Database::default());
    let mut body = received((auth, db.rechecking(), END), &token, chunks(1)).await;
    let read = || assert!(body.frame().now_or_never().flatten().is_some());
    assert_eq!(memory::peak_of(read), 0);
}

#[tokio::test(start_paused = true)]
async fn the_two_halves_of_a_call_share_its_rechecks_and_leave_nothing_behind() {
    let ((auth, token), db, witness) = (login(), Database::default(), Arc::new(()));
    let echo = async |body: Body| ([("content-type", "text/event-stream")], body);
    // One on each side of the rule, so that the rule's copy of the extensions links to a body.
    let layers = (
        auth,
        Extension(Arc::clone(&witness)),
        END,
        db.rechecking(),
        END,
    );
    let app = Router::new().fallback(echo).layer(layers).with_state(());
    let at_rest = Arc::strong_count(&witness);
    let response = app.clone().oneshot(bearer(&token).body(silent()).unwrap());
    let reading = response.await.unwrap().into_body().collect();
    timeout(10 * PERIOD + SECOND / 10, reading)
        .await
        .unwrap_err();
    tokio::task::yield_now().await;
    assert_eq!(
        (db.queries().len(), tasks(), Arc::strong_count(&witness)),
        (11, 0, at_rest)
    );
}

#[tokio::test(start_paused = true)]
async fn rechecks_stop_once_the_body_has_been_read() {
    let ((auth, token), db) = (login(), Database::default());
    let mut body = received((auth, db.rechecking(), END), &token, chunks(1)).await;
    while body.frame().await.is_some() {}
    sleep(10 * PERIOD).await;
    assert_eq!((db.queries().len(), tasks()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn anywhere_inside_the_first_layer_it_follows_the_layers_further_in() {
    let ((auth, token), db) = (login(), Database::default());
    let blind = auth.clone().token_sources([]).optional();
    let needs_seven = AuthorizeLayer::new(async |_: IdentityClaims, head: &Parts| {
        head.extensions
            .get::<u8>()
            .map(drop)
            .ok_or_else(AuthError::revoked)
    });
    let members = db.rechecking();
    let bodies = [
        received((auth.clone(), END, members.clone()), &token, silent()).await,
        received(
            (blind.clone(), END, auth.clone(), members.clone()),
            &token,
            silent(),
        )
        .await,
        received(
            (auth.clone(), members.clone(), END, blind.clone()),
            &token,
            silent(),
        )
        .await,
        received(
            (auth.clone(), members, END, Extension(7_u8), needs_seven),
            &token,
            silent(),
        )
        .await,
    ];
    sleep(3 * PERIOD).await;
    db.set(Row::Banned);
    for mut body in bodies {
        assert_eq!(timeout(ROUND, failure(&mut body)).await, Ok("forbidden"));
    }
    let mut body = received((blind, END, auth), &token, silent()).await;
    assert_eq!(timeout(HOUR, failure(&mut body)).await, Ok("expired_token"));
}

#[tokio::test(start_paused = true)]
async fn of_two_tokens_it_follows_the_one_that_expires_sooner() {
    for is_second_shorter in [true, false] {
        let (signer, start) = (Signer::new("k"), Instant::now());
        let verifier = offline(&signer).clock(move || unix(NOW) + start.elapsed());
        let auth = Web3AuthLayer::from(verifier.build().unwrap());
        let mut tokens = [signer.token(json!({ "exp": NOW + 7 })), signer.valid()];
        tokens.rotate_left(is_second_shorter.into());
        let [first, second] = tokens;
        let second = auth
            .clone()
            .token_sources([TokenSource::custom(move |_| Some(second.clone()))]);
        let mut body = received((auth, END, second), &first, silent()).await;
        assert_eq!(
            (failure(&mut body).await, start.elapsed()),
            ("expired_token", 7 * SECOND)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_waits_before_the_rule_has_run_is_woken_by_its_refusal() {
    let ((auth, token), db) = (login(), Database::default());
    let (sender, mut outcomes) = mpsc::unbounded_channel();
    let reads_early = map_request(move |request: Request| {
        let (head, body) = request.into_parts();
        let sender = sender.clone();
        tokio::spawn(async move { sender.send(body.collect().await.unwrap_err()) });
        // By now the reader looks at the clock only twice a minute.
        sleep(10 * MINUTE).map(|()| Request::from_parts(head, Body::empty()))
    });
    let members = db.members().recheck_every(SECOND);
    let app = Router::new()
        .fallback(async || ())
        .layer((reads_early, members))
        .layer((auth, END));
    app.oneshot(bearer(&token).body(silent()).unwrap())
        .await
        .unwrap();
    db.set(Row::Banned);
    let error = timeout(2 * SECOND, outcomes.recv()).await.unwrap().unwrap();
    assert_eq!(code_of(&error), "forbidden");
}

#[tokio::test]
async fn outside_the_first_layer_it_refuses_logs_and_frees_its_slot() {
    isolate!();
    let (log, (auth, token)) = (Log::install(), login());
    let limit = tower::limit::ConcurrencyLimitLayer::new(1);
    let mut app = (END, limit, auth).layer(service_fn(mirror));
    let mut other = app.clone();
    for body in ["", "an upload"] {
        let request = bearer(&token).body(Full::new(Bytes::from(body))).unwrap();
        let response = app.ready().await.unwrap().call(request).await.unwrap();
        let code = response.extensions().get().map(AuthError::code);
        assert_eq!(
            (response.status().as_u16(), code),
            (500, Some("missing_layer"))
        );
    }
    let ready = tower::ServiceExt::<Request<Full<Bytes>>>::ready;
    assert!(ready(&mut other).now_or_never().is_some());
    assert!(ready(&mut app).now_or_never().is_none());
    assert_eq!(
        log.count("ERROR", "EndRequestBodyLayer is not behind Web3AuthLayer"),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn the_error_shows_nothing_of_a_rules_own_failure() {
    let ((auth, token), db) = (login(), Database::default());
    let is_first = Arc::new(Mutex::new(true));
    let failing = AuthorizeLayer::new(async move |_: IdentityClaims, _: &Parts| {
        let is_first = std::mem::take(&mut *is_first.lock().unwrap());
        let private = tonic::Status::not_found("user@example.com");
        is_first
            .then_some(())
            .ok_or(AuthError::unavailable(private))
    });
    let mut body = received((auth, db.rechecking(), failing, END), &token, silent()).await;
    let error = body.frame().await.unwrap().unwrap_err();
    let text = "authorization_unavailable: access could not be checked; try again shortly";
    assert_eq!(error.to_string(), text);
    let first: &dyn Error = &*error;
    for source in std::iter::successors(Some(first), |&error| error.source()) {
        assert!(!format!("{source} {source:?} {body:?}").contains("example.com"));
    }
    let status = tonic::Status::from_error(error);
    assert_eq!(
        (status.code(), status.message()),
        (tonic::Code::Unavailable, text)
    );
}

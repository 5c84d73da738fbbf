//! Tower's `Service` contract, on both arms of the future.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::{FutureExt as _, future::join_all};
use http::{Request, request::Parts};
use hyper::body::Incoming;
use tokio::time::{Instant, sleep, timeout};
use tower::{
    Service as _, ServiceBuilder, ServiceExt as _, balance::p2c::Balance, discover::ServiceList,
    limit::ConcurrencyLimitLayer, load::Constant, service_fn,
};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};

use crate::support::{web::*, *};

fn cold_layer(signer: &Signer) -> Web3AuthLayer {
    StubClient::serving(&[signer])
        .builder()
        .build()
        .unwrap()
        .into()
}

fn request(token: &str) -> Request<()> {
    bearer(token).body(()).unwrap()
}

#[tokio::test]
async fn a_request_holds_its_slot_until_it_ends_whether_or_not_it_waits_for_keys() {
    let signer = Signer::new("k");
    let stack = ServiceBuilder::new()
        .layer(cold_layer(&signer))
        .concurrency_limit(1);
    let mut service = stack.service_fn(mirror);
    for waits in [true, false] {
        let mut response = Box::pin(
            service
                .ready()
                .await
                .unwrap()
                .call(request(&signer.valid())),
        );
        assert!(
            service.clone().ready().now_or_never().is_none(),
            "the slot is taken"
        );
        let at_once = (&mut response).now_or_never();
        assert_eq!(at_once.is_none(), waits);
        let response = match at_once {
            Some(response) => response,
            None => response.await,
        };
        assert_eq!(response.unwrap().status(), 200);
    }
}

#[tokio::test]
async fn a_refused_or_cancelled_request_gives_its_slot_back() {
    let signer = Signer::new("k");
    let stack = ServiceBuilder::new()
        .layer(cold_layer(&signer))
        .concurrency_limit(1);
    let mut service = stack.service_fn(mirror);
    drop(
        service
            .ready()
            .await
            .unwrap()
            .call(request(&signer.valid())),
    );
    for token in [Signer::new("unknown").valid(), "malformed".to_owned()] {
        assert!(service.clone().ready().now_or_never().is_some());
        let mut response = Box::pin(service.ready().await.unwrap().call(request(&token)));
        assert_eq!((&mut response).await.unwrap().status(), 401);
        assert!(service.clone().ready().now_or_never().is_some());
    }
}

#[tokio::test]
async fn a_buffers_reservation_goes_with_the_request_on_both_arms() {
    let signer = Signer::new("k");
    let stack = ServiceBuilder::new().layer(cold_layer(&signer)).buffer(1);
    let mut service = stack.service(service_fn(mirror));
    for _arm in ["waiting", "at once"] {
        let response = service
            .ready()
            .await
            .unwrap()
            .call(request(&signer.valid()));
        assert!(
            service.clone().ready().now_or_never().is_none(),
            "the buffer is full"
        );
        assert_eq!(response.await.unwrap().status(), 200);
    }
}

#[tokio::test]
async fn a_limit_holds_over_sockets_from_a_cold_start_on() {
    let (running, most) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let peak = Arc::clone(&most);
    let slow = move |request: Request<Incoming>| {
        let (running, most) = (Arc::clone(&running), Arc::clone(&most));
        async move {
            most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
            for _ in 0..20 {
                tokio::task::yield_now().await;
            }
            running.fetch_sub(1, SeqCst);
            mirror(request).await
        }
    };
    let signer = Signer::new("k");
    let stack = ServiceBuilder::new()
        .layer(cold_layer(&signer))
        .buffer(4)
        .concurrency_limit(2);
    let (app, token) = (serve(stack.service_fn(slow)).await, signer.valid());
    let requests = (0..40).map(|n| app.code(bearer(if n % 2 == 0 { &token } else { "x" })));
    assert_eq!(
        join_all(requests).await,
        ["ok", "malformed_token"].repeat(20)
    );
    assert_eq!(peak.load(SeqCst), 2);
}

#[tokio::test]
async fn a_panicking_policy_ends_a_buffer_outside_the_layer_and_not_one_inside() {
    let (layer, signer) = offline_layer();
    let layer = layer.policy(|_, request| request.uri != "/panic" || panic!("the policy panics"));
    let inside = ServiceBuilder::new().layer(layer.clone()).buffer(1);
    let outside = ServiceBuilder::new().buffer(1).layer(layer);
    for (app, survives) in [
        (serve(inside.service_fn(mirror)).await, true),
        (serve(outside.service_fn(mirror)).await, false),
    ] {
        let valid = || bearer(&signer.valid());
        assert!(app.try_send(valid().uri("/panic"), "").await.is_err());
        assert_eq!(app.try_send(valid(), "").await.is_ok(), survives);
    }
}

fn slow_rule() -> AuthorizeLayer {
    AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| {
        sleep(SECOND / 20).await;
        Ok::<_, AuthError>(())
    })
}

#[tokio::test(start_paused = true)]
async fn behind_a_balancer_every_request_ends() {
    let (layer, signer) = offline_layer();
    for _round in 0..50 {
        let worker = || {
            let stack = ServiceBuilder::new()
                .layer(layer.clone())
                .layer(slow_rule());
            Constant::new(stack.concurrency_limit(1).service_fn(mirror), 0)
        };
        let mut balancer = Balance::new(ServiceList::new([worker(), worker()]));
        let mut responses = Vec::new();
        for _ in 0..2 {
            responses.push(
                balancer
                    .ready()
                    .await
                    .unwrap()
                    .call(request(&signer.valid())),
            );
        }
        let responses = timeout(MINUTE, join_all(responses))
            .await
            .expect("a request hangs");
        assert!(
            responses
                .into_iter()
                .all(|response| response.unwrap().status() == 200)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_shedder_outside_sees_requests_that_wait_for_a_rule() {
    let (layer, signer) = offline_layer();
    let stack = ServiceBuilder::new()
        .load_shed()
        .layer(layer)
        .layer(slow_rule());
    let (service, token) = (
        stack.concurrency_limit(2).service_fn(mirror),
        signer.valid(),
    );
    let burst = join_all((0..1000).map(|_| service.clone().oneshot(request(&token)))).await;
    assert_eq!(burst.iter().flatten().count(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_limit_in_an_axum_layer_of_its_own_is_not_taken_while_a_rule_runs() {
    let (layer, signer) = offline_layer();
    let routes = axum::Router::new().route("/", axum::routing::get(()));
    let app = routes
        .layer(ConcurrencyLimitLayer::new(1))
        .layer(slow_rule())
        .layer(layer);
    let (token, start) = (signer.valid(), Instant::now());
    let send = |_| app.clone().oneshot(request(&token).map(|()| String::new()));
    assert_eq!(
        join_all((0..10).map(send)).await.iter().flatten().count(),
        10
    );
    assert_eq!(start.elapsed(), SECOND / 20);
}

//! Tower's `Service` contract, on both arms of the future.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::{FutureExt as _, future::join_all};
use http::Request;
use hyper::body::Incoming;
use tower::{Service as _, ServiceBuilder, ServiceExt as _, service_fn};
use tower_web3auth::Web3AuthLayer;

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
async fn a_request_holds_no_slot_while_it_waits_for_keys_and_needs_one_afterwards() {
    let signer = Signer::new("k");
    let stack = ServiceBuilder::new()
        .layer(cold_layer(&signer))
        .concurrency_limit(1);
    let mut service = stack.service_fn(mirror);
    let mut waiting = Box::pin(
        service
            .ready()
            .await
            .unwrap()
            .call(request(&signer.valid())),
    );
    assert!((&mut waiting).now_or_never().is_none());

    let mut other = service.clone();
    assert!(other.ready().now_or_never().is_some(), "the slot is free");
    for _ in 0..10 {
        tokio::task::yield_now().await;
        assert!((&mut waiting).now_or_never().is_none(), "the slot is taken");
    }
    let at_once = other.call(request(&signer.valid()));
    assert!(service.clone().ready().now_or_never().is_none());
    assert_eq!(at_once.now_or_never().unwrap().unwrap().status(), 200);
    assert_eq!(waiting.await.unwrap().status(), 200);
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
async fn a_buffers_reservation_goes_with_a_request_only_if_that_need_not_wait() {
    let signer = Signer::new("k");
    let stack = ServiceBuilder::new().layer(cold_layer(&signer)).buffer(1);
    let mut service = stack.service(service_fn(mirror));
    for waits in [true, false] {
        let response = service
            .ready()
            .await
            .unwrap()
            .call(request(&signer.valid()));
        assert_eq!(service.clone().ready().now_or_never().is_some(), waits);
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

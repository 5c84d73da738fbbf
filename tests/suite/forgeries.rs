//! Under a flood of forged tokens, cached tokens go first and nobody is refused for it.

use std::{
    convert::Infallible,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::FutureExt as _;
use http::{Request, Response};
use tokio::task::{JoinSet, yield_now};
use tower::{Service, ServiceBuilder, ServiceExt as _, service_fn};
use tower_web3auth::Web3AuthLayer;

use crate::support::{web::*, *};

/// The status of one request, from a service that is ready.
fn send<S, B>(service: &S, token: &str) -> impl Future<Output = u16> + Unpin + use<S, B>
where
    S: Service<Request<()>, Response = Response<B>, Error = Infallible> + Clone,
{
    let responding = service.clone().oneshot(bearer(token).body(()).unwrap());
    Box::pin(responding.map(|response| response.unwrap().status().as_u16()))
}

fn guarded(
    layer: Web3AuthLayer,
) -> impl Service<Request<()>, Response = Response<impl Send>, Error = Infallible, Future: Send>
+ Clone
+ Send {
    ServiceBuilder::new()
        .layer(layer)
        .service(service_fn(mirror))
}

#[tokio::test(start_paused = true)]
async fn tokens_queue_only_while_forgeries_flood_in_and_cached_ones_never_do() {
    let (signer, forged) = (Signer::new("k"), Signer::new("k").valid());
    let verifier = offline(&signer).build().unwrap();
    let (service, cached) = (guarded(verifier.clone().into()), signer.valid());
    let expired = signer.token(serde_json::json!({ "exp": 1 }));
    let at_once_gets = |token: &str| send(&service, token).now_or_never();
    assert_eq!(at_once_gets(&cached), Some(200));
    for _ in 0..50 {
        assert_eq!(at_once_gets(&forged), Some(401), "a trickle");
        assert_eq!(at_once_gets(&signer.valid()), Some(200));
        assert_eq!(at_once_gets(&expired), Some(401));
        tokio::time::sleep(SECOND / 100).await;
    }
    for _ in 0..11 {
        assert_eq!(at_once_gets(&forged), Some(401), "a burst");
    }
    assert_eq!(at_once_gets(&forged), None);
    for _ in 0..300 {
        assert_eq!(send(&service, &forged).await, 401);
    }
    tokio::time::sleep(SECOND / 2).await;

    let mut newcomer = send(&service, &signer.valid());
    assert_eq!((&mut newcomer).now_or_never(), None);
    assert_eq!(at_once_gets(&cached), Some(200));
    assert_eq!(at_once_gets(&expired), Some(401));
    assert_eq!(code(&at_once(&verifier, &signer.valid())), "ok");
    assert_eq!(newcomer.await, 200);

    tokio::time::sleep(SECOND / 2).await;
    assert_eq!(at_once_gets(&signer.valid()), Some(200));
}

#[tokio::test(start_paused = true)]
async fn turns_come_in_order_with_room_between_and_absent_callers_hold_nobody_up() {
    let ((layer, signer), forged) = (offline_layer(), Signer::new("k").valid());
    let service = guarded(layer);
    while send(&service, &forged).now_or_never().is_some() {}
    let mut never_polled_again = send(&service, &forged);
    assert_eq!((&mut never_polled_again).now_or_never(), None);
    for _leaves in 0..1000 {
        assert_eq!(send(&service, &forged).now_or_never(), None);
    }
    yield_now().await;
    yield_now().await;

    let (finished, mut requests) = (Arc::new(Mutex::new(Vec::new())), JoinSet::new());
    for index in 0..64 {
        let (token, status) = if index % 8 == 7 {
            (signer.valid(), 200)
        } else {
            (forged.clone(), 401)
        };
        let (request, finished) = (send(&service, &token), Arc::clone(&finished));
        requests.spawn(async move {
            assert_eq!(request.await, status);
            finished.lock().unwrap().push(index);
        });
    }
    let mut progress = vec![0];
    while progress.last() != Some(&64) {
        yield_now().await;
        progress.push(finished.lock().unwrap().len());
        assert!(progress.len() < 100, "{progress:?}");
    }
    assert!(
        progress.windows(2).all(|pair| pair[1] - pair[0] <= 8),
        "{progress:?}"
    );
    assert!(finished.lock().unwrap().is_sorted());
    requests.join_all().await;
    tokio::time::sleep(SECOND).await;
    assert_eq!(
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks(),
        0
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_several_threads_every_login_in_a_flood_succeeds_while_callers_leave() {
    let ((layer, signer), forged) = (offline_layer(), Signer::new("k").valid());
    let (service, mut clients) = (guarded(layer), JoinSet::new());
    for _ in 0..32 {
        let (service, forged, login) = (service.clone(), forged.clone(), signer.valid());
        clients.spawn(async move {
            for _ in 0..10 {
                assert_eq!(send(&service, &forged).await, 401);
                send(&service, &forged).now_or_never();
            }
            send(&service, &login).await
        });
    }
    assert_eq!(clients.join_all().await, [200; 32]);
}

#[test]
fn a_flood_holds_up_no_caller_on_another_runtime_or_on_none() {
    let ((layer, signer), forged) = (offline_layer(), Signer::new("k").valid());
    let (service, idle) = (guarded(layer), runtime());
    let mut stranded = idle.block_on(async {
        for _ in 0..200 {
            send(&service, &forged).await;
        }
        loop {
            let mut request = send(&service, &signer.valid());
            if (&mut request).now_or_never().is_none() {
                return Some(request);
            }
            send(&service, &forged).await;
        }
    });
    assert_eq!(runtime().block_on(send(&service, &signer.valid())), 200);
    assert_eq!(send(&service, &signer.valid()).now_or_never(), Some(200));
    drop(idle);
    assert_eq!(stranded.take().unwrap().now_or_never(), Some(200));
}

/// As an executor other than Tokio does, but fails where that would hang.
fn block_on<T>(mut work: impl Future<Output = T> + Unpin) -> T {
    struct Flag(AtomicBool);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
        }
    }
    let was_woken = Arc::new(Flag(true.into()));
    let waker = Waker::from(Arc::clone(&was_woken));
    while was_woken.0.swap(false, SeqCst) {
        if let Poll::Ready(output) = work.poll_unpin(&mut Context::from_waker(&waker)) {
            return output;
        }
    }
    panic!("it waits for a wake-up that nothing will send");
}

#[tokio::test(start_paused = true)]
async fn a_flood_does_not_hang_a_thread_whose_runtime_is_not_being_driven() {
    let ((layer, signer), forged) = (offline_layer(), Signer::new("k").valid());
    let service = guarded(layer);
    for _ in 0..30 {
        assert_eq!(block_on(send(&service, &forged)), 401);
    }
    assert_eq!(block_on(send(&service, &signer.valid())), 200);
}

#[tokio::test(start_paused = true)]
async fn forgeries_that_have_waited_for_keys_take_their_turns() {
    let (signer, forged) = (Signer::new("k"), Signer::new("k").valid());
    let verifier = StubClient::serving(&[&signer]).builder().build().unwrap();
    let service = guarded(verifier.clone().into());
    let mut waiting: Vec<_> = (0..40).map(|_| send(&service, &forged)).collect();
    assert!(
        waiting
            .iter_mut()
            .all(|request| request.now_or_never().is_none())
    );
    verifier.warm_up().await.unwrap();
    waiting.retain_mut(|request| request.now_or_never().is_none());
    assert_eq!(waiting.len(), 40 - 11, "the first eleven show the flood");
    assert_eq!(futures_util::future::join_all(waiting).await, [401; 29]);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_withdrawn_during_a_turn_does_not_verify() {
    let (old, forged) = (Signer::new("k"), Signer::new("k").valid());
    for successor in ["k", "another"] {
        let client = StubClient::serving(&[&old]);
        let verifier = client.builder().build().unwrap();
        verifier.warm_up().await.unwrap();
        let service = guarded(verifier.clone().into());
        while send(&service, &forged).now_or_never().is_some() {}
        let mut waiting = send(&service, &old.valid());
        assert_eq!((&mut waiting).now_or_never(), None);
        client.serve(&[&Signer::new(successor)]);
        verifier.refresh().await.unwrap();
        assert_eq!(waiting.await, 401);
    }
}

//! A signature check that waits or fails, and a runtime that gives no more timers.

use std::{convert::Infallible, time::Duration};

use futures_util::FutureExt as _;
use http::{Request, Response, request::Parts};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::{Layer as _, ServiceExt as _, service_fn};

use crate::{
    AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer,
    crypto::{CHECK_TAKES, IS_BROKEN},
    host::HAS_TIMERS,
    support::{web::bearer, *},
};

#[tokio::test(start_paused = true)]
async fn a_key_that_is_withdrawn_or_a_token_that_expires_during_the_check_is_refused() {
    let (old, new, start) = (Signer::new("old"), Signer::new("new"), Instant::now());
    let client = StubClient::serving(&[&old, &new]);
    let verifier = client.builder().clock(move || unix(NOW) + start.elapsed());
    let verifier = verifier.build().unwrap();
    verifier.warm_up().await.unwrap();
    CHECK_TAKES.set(Some(3 * SECOND));
    let tokens = [
        old.valid(),
        new.token(json!({ "exp": NOW + 2 })),
        new.valid(),
    ];
    let checks = tokens.iter().map(|token| verdict(&verifier, token));
    let withdraw = async {
        sleep(SECOND).await;
        client.serve(&[&new]);
        verifier.refresh().await.unwrap();
    };
    let (codes, ()) = tokio::join!(futures_util::future::join_all(checks), withdraw);
    assert_eq!(codes, ["unknown_key", "expired_token", "ok"]);
}

#[tokio::test(start_paused = true)]
async fn a_signature_that_cannot_be_checked_gives_503_also_where_bad_tokens_are_guests() {
    let signer = Signer::new("k");
    let (verifier, token) = (offline(&signer).build().unwrap(), signer.valid());
    IS_BROKEN.set(true);
    let error = verifier.verify(&token).await.unwrap_err();
    assert_eq!(
        (error.code(), error.retry_after()),
        ("keys_unavailable", Some(SECOND))
    );
    assert_says(error, "out of order");
    let open = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(String::new())));
    let guests_too = Web3AuthLayer::from(verifier.clone()).bad_token_as_guest();
    let response = guests_too
        .layer(open)
        .oneshot(bearer(&token).body(()).unwrap());
    assert_eq!(response.await.unwrap().status(), 503);
    IS_BROKEN.set(false);
    assert_eq!(verdict(&verifier, &token).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_login_that_cannot_be_watched_ends_as_unavailable() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).build().unwrap();
    let claims = verifier.verify(&signer.valid()).await.unwrap();
    HAS_TIMERS.set(false);
    let why = claims.ended().now_or_never().unwrap();
    assert_eq!(why.code(), "authorization_unavailable");
}

#[tokio::test(start_paused = true)]
async fn a_login_that_cannot_be_rechecked_ends_as_unavailable() {
    async fn rule(_: IdentityClaims, _: &Parts) -> Result<(), AuthError> {
        sleep(SECOND / 1000).await;
        Ok(())
    }
    let signer = Signer::new("k");
    let verifier = offline(&signer).build().unwrap();
    let members = AuthorizeLayer::new(rule).recheck_every(SECOND);
    let (mut head, ()) = Request::new(()).into_parts();
    let claims = verifier.verify(&signer.valid()).await.unwrap();
    head.extensions.insert(claims);
    let ended = tokio::spawn(members.admit(&mut head).await.unwrap().ended());
    sleep(3 * SECOND).await;
    assert!(!ended.is_finished());
    HAS_TIMERS.set(false);
    sleep(2 * SECOND).await;
    let why = ended.now_or_never().expect("the login goes on unchecked");
    assert_eq!(why.unwrap().code(), "authorization_unavailable");
}

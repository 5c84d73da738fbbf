//! Several rules, and several `Web3AuthLayer`s, on one request.

use std::convert::Infallible;

use axum::{Extension, Router, body::Body, http::HeaderName, routing};
use futures_util::{StreamExt as _, stream};
use http_body_util::BodyExt as _;
use tokio::time::timeout;
use tower::ServiceExt as _;
use tower_web3auth::{EvmAddress, Owned, TokenSource};

use super::{
    streams::{feeds, open},
    *,
};

fn lines_until_the_end_of(claims: &IdentityClaims) -> Body {
    let silence = stream::pending::<Result<String, Infallible>>();
    Body::from_stream(silence.take_until(claims.ended()))
}

/// Asserts that the stream stays open, and that it ends once the user has this `row`.
async fn assert_ends_at(row: Row, db: &Database, body: Body) {
    let mut reading = body.collect();
    timeout(3 * PERIOD, &mut reading).await.unwrap_err();
    db.set(row);
    drop(timeout(PERIOD + SECOND, reading).await.unwrap());
}

/// It asks for an admin where the extension `true` says so.
pub(super) fn admins_where_needed(db: &Database) -> AuthorizeLayer {
    let db = db.clone();
    AuthorizeLayer::new(async move |_: IdentityClaims, head: &Parts| {
        let needs_admin = head.extensions.get() == Some(&true);
        let is_admin = db.0.lock().unwrap().row == Row::Admin;
        let allows = is_admin || !needs_admin;
        allows.then_some(()).ok_or_else(AuthError::forbidden)
    })
}

#[tokio::test]
async fn no_later_layer_gives_claims_to_a_caller_whom_a_rule_has_refused() {
    let ((auth, token), db) = (login(), Database::default());
    let page = || routing::get(async |claims: Option<IdentityClaims>| claims.is_some().to_string());
    let lenient = auth.clone().bad_token_as_guest();
    let foreign = login().0.bad_token_as_guest();
    let app = Router::new()
        .route("/strict", page().layer(auth.clone()))
        .route("/lenient", page().layer(lenient.clone()))
        .route("/twice", page().layer((foreign, auth)))
        .route_layer((lenient, db.members().optional()));
    let server = serve(app).await;
    for (row, code) in [
        (Row::Admin, "ok"),
        (Row::Banned, "forbidden"),
        (Row::LoggedOut, "revoked_token"),
    ] {
        db.set(row);
        for path in ["/strict", "/twice"] {
            assert_eq!(server.code(bearer(&token).uri(path)).await, code);
        }
        let has_claims = server.send(bearer(&token).uri("/lenient")).await.body;
        assert_eq!(has_claims, (code == "ok").to_string());
    }
}

#[tokio::test]
async fn a_route_that_misses_its_pair_of_layers_refuses_everyone() {
    let ((auth, token), db) = (login(), Database::default());
    let orders = || routing::get(async |_: Owned<EvmAddress>| ());
    let members_only = (auth.clone(), db.members());
    let guests_too = (auth.bad_token_as_guest(), db.members().optional());
    let guarded = Router::new()
        .route("/paired/{address}", orders())
        .route_layer(members_only)
        .route("/forgotten/{address}", orders());
    let public = Router::new().route("/", routing::get(()));
    let server = serve(guarded.merge(public.route_layer(guests_too))).await;
    db.set(Row::Banned);
    for (route, code) in [("paired", "forbidden"), ("forgotten", "missing_layer")] {
        let request = bearer(&token).uri(format!("/{route}/{}", crate::wallets::EVM));
        assert_eq!(server.code(request).await, code);
    }
}

#[tokio::test]
async fn a_refusal_by_admit_stands_for_later_layers_until_a_token_is_admitted() {
    let ((auth, token), db) = (login(), Database::default());
    let mut head = bearer(&token).body(()).unwrap().into_parts().0;
    let inner = tower::Layer::layer(&auth, tower::service_fn(mirror));
    for (row, status) in [(Row::Banned, 403), (Row::Admin, 200)] {
        db.set(row);
        auth.admit(&token, &mut head).await.unwrap();
        drop(db.members().admit(&mut head).await);
        let request = http::Request::from_parts(head.clone(), ());
        let response = inner.clone().oneshot(request).await.unwrap();
        assert_eq!(response.status(), status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_is_layered_twice_is_rechecked_twice() {
    let ((auth, token), db) = (login(), Database::default());
    let rule = admins_where_needed(&db).recheck_every(PERIOD);
    let app = feeds().layer((auth, Extension(false), rule.clone(), Extension(true), rule));
    let response = open(&app, &token, "/text/event-stream").await;
    assert_ends_at(Row::Member, &db, response.into_body()).await;
}

#[tokio::test(start_paused = true)]
async fn an_inner_rule_keeps_its_extensions_while_a_reply_waits_on_an_outer_rules_claims() {
    let ((auth, token), db) = (login(), Database::default());
    let lines = async |user: Extension<User>| lines_until_the_end_of(&user.claims);
    let layers = (auth, db.rechecking(), Extension(true));
    let app = Router::new()
        .route("/", routing::get(lines).layer(admins_where_needed(&db)))
        .layer(layers);
    assert_ends_at(Row::Member, &db, open(&app, &token, "/").await.into_body()).await;
}

#[tokio::test(start_paused = true)]
async fn rechecks_outlast_a_layer_that_takes_the_caller_for_a_guest() {
    let ((auth, token), db) = (login(), Database::default());
    let lines = async |claims: IdentityClaims| lines_until_the_end_of(&claims);
    let foreign = login().0.bad_token_as_guest();
    let layers = (auth.clone(), db.rechecking(), foreign, auth);
    let app = Router::new().route("/", routing::get(lines)).layer(layers);
    assert_ends_at(Row::Banned, &db, open(&app, &token, "/").await.into_body()).await;
}

#[tokio::test(start_paused = true)]
async fn each_rule_is_rechecked_with_the_claims_that_it_had() {
    let (auth, signer) = offline_layer();
    let second_header = TokenSource::header(HeaderName::from_static("x-second"));
    let second_auth = auth.clone().token_sources([second_header]);
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    let rule = AuthorizeLayer::new(async move |claims: IdentityClaims, head: &Parts| {
        let in_head = head.extensions.get::<IdentityClaims>().unwrap();
        assert_eq!(in_head.name(), claims.name());
        log.lock().unwrap().push(claims.name().unwrap().to_owned());
        Ok::<_, AuthError>(())
    });
    let lines = async |claims: IdentityClaims| lines_until_the_end_of(&claims);
    let layers = (auth, rule.clone().recheck_every(PERIOD), second_auth, rule);
    let app = Router::new().route("/", routing::get(lines)).layer(layers);
    let [first, second] = ["first", "second"].map(|name| signer.token(json!({ "name": name })));
    let request = bearer(&first).header("x-second", second);
    let response = app.oneshot(request.body(Body::empty()).unwrap()).await;
    let reading = response.unwrap().into_body().collect();
    timeout(PERIOD + SECOND / 100, reading).await.unwrap_err();
    assert_eq!(*seen.lock().unwrap(), ["first", "second"].repeat(2));
}

#[tokio::test(start_paused = true)]
async fn admit_skips_no_rule_that_only_another_token_has_passed() {
    let (auth, signer) = offline_layer();
    let second_header = TokenSource::header(HeaderName::from_static("x-second"));
    let second_auth = auth.clone().token_sources([second_header]);
    let is_second_banned = Arc::new(Mutex::new(false));
    let bans = Arc::clone(&is_second_banned);
    let rule = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        let is_banned = claims.name() == Some("second") && *bans.lock().unwrap();
        (!is_banned).then_some(()).ok_or_else(AuthError::forbidden)
    });
    let layers = (auth, rule.clone().recheck_every(PERIOD), second_auth);
    let lines =
        async move |mut head: Parts| lines_until_the_end_of(&rule.admit(&mut head).await.unwrap());
    let app = Router::new().route("/", routing::get(lines)).layer(layers);
    let [first, second] = ["first", "second"].map(|name| signer.token(json!({ "name": name })));
    let request = bearer(&first).header("x-second", second);
    let response = app.oneshot(request.body(Body::empty()).unwrap()).await;
    *is_second_banned.lock().unwrap() = true;
    let reading = response.unwrap().into_body().collect();
    timeout(PERIOD + SECOND, reading)
        .await
        .unwrap()
        .unwrap_err();
}

#[tokio::test]
async fn under_one_rule_an_ordinary_reply_keeps_none_of_its_requests_extensions() {
    let ((auth, token), db, witness) = (login(), Database::default(), Arc::new(()));
    let app = Router::new().route("/", routing::get("ok"));
    let request = bearer(&token).extension(Arc::clone(&witness));
    let app = app.layer((auth, db.rechecking()));
    let response = app.oneshot(request.body(Body::empty()).unwrap()).await;
    let mut body = response.unwrap().into_body();
    assert_eq!(
        body.frame().await.unwrap().unwrap().into_data().unwrap(),
        "ok"
    );
    assert_eq!(Arc::strong_count(&witness), 1);
}

//! Access rules, over HTTP and gRPC.

use std::{
    error::Error as _,
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::SystemTime,
};

use axum::{Extension, Router, routing};
use futures_util::FutureExt as _;
use http::{
    Request, Response,
    request::{Builder, Parts},
};
use serde_json::json;
use tokio::{io::AsyncWriteExt as _, net::TcpStream};
use tonic::transport::{self, server::TcpIncoming};
use tower::{Layer as _, Service as _, ServiceBuilder, ServiceExt as _, service_fn};
use tower_web3auth::{Address, AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};

use crate::{
    grpc::{EMPTY_MESSAGE, assert_trailers_only, raw_grpc, service::wallets_server, start},
    support::{web::*, *},
    wallets::EVM,
};

#[derive(Clone, Copy, Default)]
enum Health {
    #[default]
    Up,
    Down,
    Hanging,
    Panicking,
}

#[derive(Clone, Default)]
struct Database {
    health: Arc<Mutex<Health>>,
    logged_out_at: Arc<AtomicUsize>,
    /// Each query that is under way holds a clone.
    queries: Arc<()>,
}

#[derive(Clone)]
struct User {
    account: Address,
    logged_out_at: SystemTime,
}

impl Database {
    async fn find_or_create(&self, account: Address) -> io::Result<User> {
        let _under_way = Arc::clone(&self.queries);
        tokio::task::yield_now().await;
        let health = *self.health.lock().unwrap();
        match health {
            Health::Up => {}
            Health::Down => return Err(io::Error::other("secret connection string")),
            Health::Hanging => std::future::pending().await,
            Health::Panicking => panic!("the rule panics"),
        }
        let logged_out_at = unix(self.logged_out_at.load(SeqCst) as u64);
        Ok(User {
            account,
            logged_out_at,
        })
    }

    fn set(&self, health: Health) {
        *self.health.lock().unwrap() = health;
    }
}

fn members(db: Database) -> AuthorizeLayer {
    AuthorizeLayer::new(async move |claims: IdentityClaims, _request: &Parts| {
        let account = claims.account().ok_or_else(AuthError::forbidden)?;
        let user = db
            .find_or_create(account)
            .await
            .map_err(AuthError::unavailable)?;
        if claims.issued_at() < user.logged_out_at {
            return Err(AuthError::revoked());
        }
        Ok(user)
    })
}

fn member(signer: &Signer) -> String {
    signer.token(json!({ "wallets": [{ "address": EVM }] }))
}

/// The same layers around an Axum router and around one Tonic service.
struct Apps {
    http: Server,
    grpc: Server,
}

impl Apps {
    async fn new(auth: Web3AuthLayer, db: &Database) -> Self {
        let rule = members(db.clone());
        let me = async |Extension(user): Extension<User>| user.account.to_string();
        let routes = Router::new()
            .route("/", routing::get(me))
            .route_layer(rule.clone());
        let service = auth.layer(rule.layer(wallets_server()));
        Self {
            http: serve(routes.layer(auth)).await,
            grpc: start!(transport::Server::builder().add_service(service)),
        }
    }

    async fn assert_allows(&self, token: &str) {
        assert_eq!(self.http.send(bearer(token)).await.body, EVM);
        let reply = self
            .grpc
            .send_body(raw_grpc(bearer(token)), EMPTY_MESSAGE)
            .await;
        assert_says(&reply.body, EVM);
    }

    async fn assert_refuses(
        &self,
        request: impl Fn() -> Builder,
        (code, http, grpc): (&str, u16, &str),
    ) {
        let reply = self.http.send(request()).await;
        assert_eq!((&*reply.code(), reply.status.as_u16()), (code, http));
        assert_eq!(reply.header("www-authenticate").is_some(), http != 503);
        let call = self
            .grpc
            .send_body(raw_grpc(request()), EMPTY_MESSAGE)
            .await;
        assert_trailers_only(&call, "application/grpc", grpc, code);
        assert!(!format!("{reply:?} {call:?}").contains("secret"));
    }
}

#[tokio::test]
async fn a_rule_decides_every_request_of_a_cached_token_behind_any_outer_layer() {
    let (layer, signer) = offline_layer();
    for auth in [layer.clone(), layer.optional().remove_token()] {
        let (db, token) = (Database::default(), member(&signer));
        let apps = Apps::new(auth, &db).await;
        apps.assert_allows(&token).await;
        apps.assert_allows(&token).await;

        apps.assert_refuses(|| get("/"), ("missing_token", 401, "16"))
            .await;
        apps.assert_refuses(|| bearer(&signer.valid()), ("forbidden", 403, "7"))
            .await;
        db.set(Health::Down);
        apps.assert_refuses(|| bearer(&token), ("authorization_unavailable", 503, "14"))
            .await;
        db.set(Health::Up);
        apps.assert_allows(&token).await;
        db.logged_out_at.store(NOW as usize, SeqCst);
        apps.assert_refuses(|| bearer(&token), ("revoked_token", 401, "16"))
            .await;
    }
}

#[tokio::test]
async fn a_guest_with_a_bad_token_is_refused_with_that_tokens_error() {
    let (layer, signer) = offline_layer();
    let apps = Apps::new(layer.bad_token_as_guest(), &Database::default()).await;
    let expired = signer.token(json!({ "exp": 1 }));
    apps.assert_refuses(|| bearer(&expired), ("expired_token", 401, "16"))
        .await;
}

#[tokio::test]
async fn outside_the_layer_a_rule_refuses_everyone() {
    let app = serve(members(Database::default()).layer(service_fn(mirror))).await;
    let request = || bearer(&member(&Signer::new("k")));
    let reply = app.send(request()).await;
    assert_eq!(
        (reply.status.as_u16(), &*reply.code()),
        (500, "missing_layer")
    );
    let call = app.send(raw_grpc(request())).await;
    assert_trailers_only(&call, "application/grpc", "13", "missing_layer");
}

#[tokio::test]
async fn rules_stack_and_each_sees_the_request_and_what_the_last_one_left() {
    async fn reads_only(_: IdentityClaims, request: &Parts) -> Result<(), AuthError> {
        tokio::task::yield_now().await;
        let is_member = request.extensions.get::<User>().is_some();
        let is_allowed = is_member && request.method == "GET";
        is_allowed.then_some(()).ok_or_else(AuthError::forbidden)
    }
    let (layer, signer) = offline_layer();
    let stack = ServiceBuilder::new()
        .layer(layer)
        .layer(members(Database::default()));
    let app = serve(
        stack
            .layer(AuthorizeLayer::new(reads_only))
            .service_fn(mirror),
    )
    .await;
    assert_eq!(app.code(bearer(&member(&signer))).await, "ok");
    assert_eq!(
        app.code(bearer(&member(&signer)).method("PUT")).await,
        "forbidden"
    );
}

#[tokio::test]
async fn a_rules_refusal_passes_through_the_outer_layers_hook() {
    let (layer, signer) = offline_layer();
    let layer = layer.optional().on_refusal(|error, _| {
        let cause = error.source().map(ToString::to_string);
        let body = format!("{} {cause:?}", error.code());
        Response::builder().status(418).body(body).unwrap()
    });
    let db = Database::default();
    let apps = Apps::new(layer, &db).await;
    db.set(Health::Down);
    for (request, expected) in [
        (get("/"), "missing_token None"),
        (
            bearer(&member(&signer)),
            r#"authorization_unavailable Some("secret connection string")"#,
        ),
    ] {
        let reply = apps.http.send(request).await;
        assert_eq!((reply.status.as_u16(), &*reply.body), (418, expected));
    }
    let call = apps.grpc.send(raw_grpc(get("/"))).await;
    assert_trailers_only(&call, "application/grpc", "16", "missing_token");
}

#[tokio::test]
async fn the_hook_sees_the_claims_of_a_caller_whom_a_rule_refused() {
    let (layer, signer) = offline_layer();
    let layer = layer.on_refusal(|_, request| {
        Response::new(format!(
            "{:?}",
            request.extensions.get().map(IdentityClaims::issuer)
        ))
    });
    let apps = Apps::new(layer, &Database::default()).await;
    assert_eq!(
        apps.http.send(bearer(&signer.valid())).await.body,
        "Some(Social)"
    );
}

#[test]
fn the_cause_of_an_outage_is_the_source_and_is_not_printed() {
    let error = AuthError::unavailable(io::Error::other("secret"));
    assert!(error.source().unwrap().is::<io::Error>());
    assert!(!format!("{error} {error:?}").contains("secret"));
}

#[tokio::test]
async fn a_query_that_hangs_is_dropped_when_its_caller_leaves() {
    let (layer, signer) = offline_layer();
    let (db, token) = (Database::default(), member(&signer));
    let apps = Apps::new(layer, &db).await;
    db.set(Health::Hanging);
    let mut socket = TcpStream::connect(apps.http.0).await.unwrap();
    let head = format!("GET / HTTP/1.1\r\nauthorization: Bearer {token}\r\n\r\n");
    let mut client = crate::grpc::client(&apps.grpc).await;
    let handles = || Arc::strong_count(&db.queries);
    let at_rest = handles();

    socket.write_all(head.as_bytes()).await.unwrap();
    let request = crate::grpc::authorized((), &token);
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    let call = client.unary(request, crate::grpc::CHECK.parse().unwrap(), codec);
    // Each request has a clone of the rule, and a query.
    tokio::select! {
        () = until("both queries run", || handles() == at_rest + 4) => drop(socket),
        _ = call => panic!("the call was answered"),
    }
    until("both are dropped", || handles() == at_rest).await;
    db.set(Health::Up);
    apps.assert_allows(&token).await;
}

#[tokio::test]
async fn a_rule_that_panics_fails_its_request_and_lets_none_through() {
    let (layer, signer) = offline_layer();
    let (db, token, reached) = (
        Database::default(),
        member(&signer),
        Arc::new(AtomicUsize::new(0)),
    );
    let counter = Arc::clone(&reached);
    let stack = ServiceBuilder::new()
        .layer(layer)
        .layer(members(db.clone()));
    let app = serve(stack.concurrency_limit(1).service_fn(move |request| {
        counter.fetch_add(1, SeqCst);
        mirror(request)
    }));
    let app = app.await;
    db.set(Health::Panicking);
    for request in [bearer(&token), raw_grpc(bearer(&token))] {
        assert!(app.try_send(request, "").await.is_err());
    }
    assert_eq!(reached.load(SeqCst), 0);
    db.set(Health::Up);
    assert_eq!(app.code(bearer(&token)).await, "ok");
}

#[tokio::test]
async fn a_request_keeps_its_slot_while_a_rule_runs_and_frees_it_when_it_leaves() {
    let (layer, signer) = offline_layer();
    let db = Database::default();
    let stack = ServiceBuilder::new()
        .layer(layer)
        .layer(members(db.clone()));
    let mut service = stack.concurrency_limit(1).service_fn(mirror);
    let request = || -> Request<()> { bearer(&member(&signer)).body(()).unwrap() };
    db.set(Health::Hanging);
    let mut hung = Box::pin(service.ready().await.unwrap().call(request()));
    for _ in 0..3 {
        assert!((&mut hung).now_or_never().is_none());
    }
    db.set(Health::Up);
    let mut other = service.clone();
    assert!(other.ready().now_or_never().is_none());
    drop(hung);
    assert!(other.ready().now_or_never().is_some());
    assert!(service.ready().now_or_never().is_none(), "back pressure");
    drop(service);
    assert_eq!(other.call(request()).await.unwrap().status(), 200);
}

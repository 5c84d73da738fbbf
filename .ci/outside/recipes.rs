//! The manual's recipes in one app. The script `recipes` copies their files out of the pages.
#![cfg(test)]

mod callers {
    include!("callers.rs");
}

mod limits {
    include!("limits.rs");

    impl Limits {
        pub async fn users_with_slots(&self) -> usize {
            self.slots.lock().await.len()
        }
    }
}

mod routes {
    include!("routes.rs");
}

mod uploads {
    include!("uploads.rs");
}

use std::{
    collections::HashSet,
    convert::Infallible,
    future::pending,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Extension, Router,
    body::{Body, to_bytes},
    extract::{Multipart, WebSocketUpgrade, multipart::MultipartError},
    http::{
        Request,
        request::{Builder, Parts},
    },
    middleware::from_fn_with_state,
    response::{Response, Sse, sse::Event},
    routing::{any, get, post},
    serve::Listener,
};
use callers::Caller;
use futures_util::{FutureExt as _, SinkExt as _, StreamExt as _, future::join_all, stream};
use governor::{Quota, RateLimiter};
use tokio::{
    io::{DuplexStream, duplex},
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Message, client::IntoClientRequest as _},
};
use tower::ServiceExt as _;
use tower_http::services::ServeDir;
use tower_web3auth::{
    Address, AuthError, AuthorizeLayer, IdentityClaims, Issuer, LoginCookie, TokenSource,
    Web3AuthLayer,
    testing::{LocalIssuer, TestToken},
};

include!("fallback.rs");

/// How often the layers check an open login by default.
const PERIOD: Duration = Duration::from_secs(30);
const KEY: &str = "the services' key";
const PLENTY: u32 = 100_000;

/// The guide's two layers, with a table of bans in place of its database.
struct World {
    issuer: LocalIssuer,
    auth: Web3AuthLayer,
    members: AuthorizeLayer,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    bans: HashSet<Option<Address>>,
    queries: usize,
}

impl World {
    fn new() -> Self {
        let (issuer, table) = (
            LocalIssuer::start().unwrap(),
            Arc::<Mutex<Table>>::default(),
        );
        // With Tokio's clock paused, a fetch of the keys would time out.
        let verifier = issuer.builder().verification_key(issuer.verification_key());
        let sources = [TokenSource::authorization(), LoginCookie::new().source()];
        let auth = Web3AuthLayer::from(verifier.build().unwrap()).token_sources(sources);
        let shared = Arc::clone(&table);
        let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
            let mut table = shared.lock().unwrap();
            table.queries += 1;
            let is_banned = table.bans.contains(&claims.account());
            (!is_banned).then_some(()).ok_or_else(AuthError::forbidden)
        });
        Self {
            issuer,
            auth,
            members,
            table,
        }
    }

    fn login(&self, user: &str) -> TestToken {
        self.issuer.token(Issuer::Social).user(user)
    }

    fn ban(&self, user: &str) {
        let account = self.login(user).evm_address().into();
        self.table.lock().unwrap().bans.insert(Some(account));
    }

    fn request(&self, user: &str, path: &str) -> Builder {
        let bearer = format!("Bearer {}", self.login(user).sign());
        Request::get(path).header("authorization", bearer)
    }

    fn app(&self, quota: u32) -> Router {
        self.app_around(own_routes(), quota, KEY)
    }

    fn app_around(&self, routes: Router, quota: u32, key: &str) -> Router {
        let (auth, members) = (self.auth.clone(), self.members.clone());
        routes::all(routes, auth, members, per_hour(quota), key.to_owned())
    }
}

/// The limiter reads the real clock, so a quota must not refill while a test runs.
fn per_hour(calls: u32) -> Quota {
    let quota = Quota::with_period(Duration::from_secs(3600)).unwrap();
    quota.allow_burst(calls.try_into().unwrap())
}

fn own_routes() -> Router {
    let feed = async || Sse::new(stream::pending::<Result<Event, Infallible>>());
    Router::new()
        .route("/me", get(async || "me"))
        .route("/feed", get(feed))
        .route("/ws", any(echo))
}

async fn echo(upgrade: WebSocketUpgrade) -> Response {
    upgrade.on_upgrade(async |mut socket| {
        while let Some(Ok(message)) = socket.recv().await {
            let _ = socket.send(message).await;
        }
    })
}

async fn open(app: &Router, request: Builder) -> Response {
    let request = request.body(Body::empty()).unwrap();
    app.clone().oneshot(request).await.unwrap()
}

async fn status(app: &Router, request: Builder) -> u16 {
    open(app, request).await.status().as_u16()
}

async fn text(response: Response) -> String {
    let body = to_bytes(response.into_body(), 4096).await.unwrap();
    String::from_utf8(body.into()).unwrap()
}

/// The status, and the code of this crate's refusal if it is one.
fn outcome(response: &Response) -> (u16, Option<&'static str>) {
    let code = response.extensions().get().map(AuthError::code);
    (response.status().as_u16(), code)
}

async fn lasts_ten_periods(stream: Response) -> bool {
    assert_eq!(stream.status(), 200);
    timeout(10 * PERIOD, text(stream)).await.is_err()
}

#[tokio::test(start_paused = true)]
async fn a_user_over_the_rate_gets_429_on_every_route_and_costs_no_query() {
    let world = World::new();
    let app = world.app(2);
    for (path, expected) in [
        ("/me", 200),
        ("/report", 200),
        ("/me", 429),
        ("/report", 429),
    ] {
        assert_eq!(status(&app, world.request("alice", path)).await, expected);
    }
    assert_eq!(world.table.lock().unwrap().queries, 2);
    assert_eq!(status(&app, world.request("bob", "/me")).await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_charged_once_where_a_quota_in_a_rule_would_be_used_up() {
    let world = World::new();
    let app = world.app(2);
    assert!(lasts_ten_periods(open(&app, world.request("alice", "/feed")).await).await);
    assert_eq!(status(&app, world.request("alice", "/me")).await, 200);

    let rates = Arc::new(RateLimiter::keyed(per_hour(5)));
    let quota = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        rates
            .check_key(&claims.account())
            .or(Err(AuthError::forbidden()))
    });
    let app = own_routes().route_layer((world.auth.clone(), world.members.clone(), quota));
    assert!(!lasts_ten_periods(open(&app, world.request("alice", "/feed")).await).await);
    assert_eq!(status(&app, world.request("alice", "/me")).await, 403);
}

#[tokio::test(start_paused = true)]
async fn a_stream_or_a_socket_holds_one_of_twenty_slots_until_it_closes() {
    let world = World::new();
    let app = world.app(PLENTY);
    let mut socket = connect(&world, &app).await;
    let mut streams = join_all((0..19).map(|_| open(&app, world.request("alice", "/feed")))).await;
    assert!(streams.iter().all(|stream| stream.status() == 200));
    // Long enough for idle users to be forgotten, which this one is not.
    sleep(10 * PERIOD).await;
    assert_eq!(status(&app, world.request("alice", "/feed")).await, 429);
    assert_eq!(status(&app, world.request("bob", "/feed")).await, 200);

    socket.close(None).await.unwrap();
    sleep(PERIOD).await;
    streams.push(open(&app, world.request("alice", "/feed")).await);
    assert_eq!(streams[19].status(), 200);
    assert_eq!(status(&app, world.request("alice", "/feed")).await, 429);
    streams.pop();
    assert_eq!(status(&app, world.request("alice", "/feed")).await, 200);

    world.ban("alice");
    assert!(!lasts_ten_periods(streams.remove(0)).await);
}

#[tokio::test(start_paused = true)]
async fn a_slot_is_held_without_a_rule_too_and_an_idle_user_is_forgotten() {
    let (world, limits) = (World::new(), limits::start(per_hour(PLENTY)));
    let limit = from_fn_with_state(limits.clone(), limits::check);
    let app = own_routes().route_layer((world.auth.clone(), limit));
    let stream = open(&app, world.request("alice", "/feed")).await;
    sleep(10 * PERIOD).await;
    assert_eq!(limits.users_with_slots().await, 1);
    drop(stream);
    sleep(10 * PERIOD).await;
    assert_eq!(limits.users_with_slots().await, 0);
}

#[tokio::test(start_paused = true)]
async fn the_cap_keeps_one_users_streams_from_getting_anothers_cut() {
    for is_capped in [true, false] {
        let (mut world, pool) = (World::new(), Arc::new(Semaphore::new(1)));
        // The pool serves 100 rechecks in a period, and a check waits half a period for its turn.
        // The first checks take no time, so that every stream opens.
        let start = Instant::now();
        let members = AuthorizeLayer::new(async move |_: IdentityClaims, _: &Parts| {
            let connection = timeout(PERIOD / 2, pool.acquire()).await;
            let _connection = connection.map_err(AuthError::unavailable)?;
            if Instant::now() > start {
                sleep(PERIOD / 100).await;
            }
            Ok(())
        });
        world.members = members;
        let app = match is_capped {
            true => world.app(PLENTY),
            false => own_routes().route_layer((world.auth.clone(), world.members.clone())),
        };
        let mut streams = Vec::new();
        for (user, count) in [("bob", 20), ("alice", 2000)] {
            let bearer = format!("Bearer {}", world.login(user).sign());
            for _ in 0..count {
                let request = Request::get("/feed").header("authorization", &bearer);
                streams.push((user, open(&app, request).await));
            }
        }
        streams.retain(|(_, stream)| stream.status() == 200);
        let fates = streams.into_iter().map(|(user, stream)| {
            lasts_ten_periods(stream).map(move |lasts| user == "bob" && !lasts)
        });
        let is_bob_cut = join_all(fates).await.contains(&true);
        assert_eq!(is_bob_cut, !is_capped);
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_member_or_a_service_gets_the_report() {
    let world = World::new();
    world.ban("mallory");
    let app = world.app(PLENTY);
    let with_key = |key| Request::get("/report").header("x-service-key", key);
    let expired = format!("Bearer {}", world.login("alice").expired().sign());
    let banned = || world.request("mallory", "/report");
    for (request, expected) in [
        (world.request("alice", "/report"), (200, None)),
        (with_key(KEY), (200, None)),
        (banned(), (403, Some("forbidden"))),
        (
            banned().header("x-service-key", "guess"),
            (403, Some("forbidden")),
        ),
        (Request::get("/report"), (401, Some("missing_token"))),
        (with_key(&KEY[1..]), (401, Some("missing_token"))),
        (
            with_key("").header("authorization", expired),
            (401, Some("expired_token")),
        ),
        (with_key(KEY).uri("/me"), (401, Some("missing_token"))),
    ] {
        assert_eq!(outcome(&open(&app, request).await), expected);
    }
    let without_a_key = world.app_around(own_routes(), PLENTY, "");
    assert_eq!(status(&without_a_key, with_key("")).await, 401);
}

#[tokio::test(start_paused = true)]
async fn the_lenient_pair_alone_lets_a_banned_user_in_unless_the_handler_takes_the_caller() {
    let world = World::new();
    world.ban("mallory");
    let name = async |Extension(caller)| match caller {
        Caller::User(claims) => claims.account().unwrap().to_string(),
        Caller::Service => "a service".to_owned(),
    };
    let pair = (
        world.auth.clone().bad_token_as_guest(),
        world.members.clone().optional(),
    );
    let routes = own_routes().route("/name", get(name));
    let app = routes.clone().route_layer(pair.clone());
    assert_eq!(status(&app, world.request("mallory", "/me")).await, 200);
    assert_eq!(status(&app, world.request("mallory", "/name")).await, 500);

    let app = routes.route_layer((pair, from_fn_with_state(KEY.to_owned(), callers::identify)));
    let alice = text(open(&app, world.request("alice", "/name")).await).await;
    assert_eq!(alice, world.login("alice").evm_address().to_string());
    let service = Request::get("/name").header("x-service-key", KEY);
    assert_eq!(text(open(&app, service).await).await, "a service");
}

const HALF_A_FORM: &str = "--b\r\ncontent-disposition: form-data; name=\"file\"\r\n\r\n12345";

async fn upload(world: &World, app: &Router, path: &str, body: Body) -> Response {
    let request = world.request("alice", path).method("POST");
    let request = request.header("content-type", "multipart/form-data; boundary=b");
    app.clone()
        .oneshot(request.body(body).unwrap())
        .await
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_cut_upload_gets_the_usual_refusal_where_a_plain_question_mark_gives_500() {
    let plain = async |mut form: Multipart| {
        while form.next_field().await?.is_some() {}
        Ok::<_, MultipartError>(())
    };
    for (path, sent, expected) in [
        ("/files", HALF_A_FORM, (403, Some("forbidden"))),
        ("/files", "--b\r\n", (403, Some("forbidden"))),
        ("/plain", HALF_A_FORM, (500, None)),
    ] {
        let world = World::new();
        let app = world.app_around(Router::new().route("/plain", post(plain)), PLENTY, KEY);
        let body = stream::iter([Ok::<_, Infallible>(sent)]).chain(stream::pending());
        let reply = timeout(
            4 * PERIOD,
            upload(&world, &app, path, Body::from_stream(body)),
        );
        let (reply, ()) = tokio::join!(reply, sleep(2 * PERIOD).map(|()| world.ban("alice")));
        assert_eq!(outcome(&reply.unwrap()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn other_uploads_get_axums_own_answers() {
    let world = World::new();
    let app = world.app(PLENTY);
    let send = |form: String| upload(&world, &app, "/files", form.into());
    let form = |more: &str| format!("{HALF_A_FORM}{more}\r\n--b--\r\n");
    assert_eq!(text(send(form("")).await).await, "5 bytes");
    assert_eq!(send(HALF_A_FORM.to_owned()).await.status(), 400);
    assert_eq!(send(form(&"x".repeat(3 << 20))).await.status(), 413);
}

#[tokio::test]
async fn a_second_service_sees_the_caller_from_a_header_or_the_cookie_and_applies_its_own_bans() {
    let (world, mut second) = (World::new(), World::new());
    second.auth = world.auth.clone();
    second.ban("mallory");
    let name = async |claims: IdentityClaims| claims.account().unwrap().to_string();
    let second = second.app_around(Router::new().route("/", get(name)), PLENTY, KEY);
    let relay = async move |claims: IdentityClaims| {
        let request = Request::get("/").header("authorization", claims.authorization());
        text(open(&second, request).await).await
    };
    let app = world.app_around(Router::new().route("/", get(relay)), PLENTY, KEY);
    let alice = world.login("alice");
    let cookie = format!("theme=dark; __Host-web3auth={}", alice.sign());
    for request in [
        world.request("alice", "/"),
        Request::get("/").header("cookie", cookie),
    ] {
        assert_eq!(
            text(open(&app, request).await).await,
            alice.evm_address().to_string()
        );
    }
    let refusal = text(open(&app, world.request("mallory", "/")).await).await;
    assert!(refusal.contains("forbidden"), "{refusal}");
}

#[tokio::test]
async fn the_guides_fallback_is_for_members_where_route_layer_leaves_one_open() {
    let world = World::new();
    world.ban("mallory");
    let members_only = (world.auth.clone(), world.members.clone());
    let public = Router::new().route("/public", get("for everyone"));
    let app = with_files(public.clone(), members_only.clone());
    let file = text(open(&app, world.request("alice", "/report.txt")).await).await;
    assert_eq!(file, "for members");
    for (request, expected) in [
        (Request::get("/report.txt"), 401),
        (Request::get("/"), 401),
        (world.request("mallory", "/report.txt"), 403),
        (world.request("alice", "/nothing"), 404),
        (Request::get("/public"), 200),
    ] {
        assert_eq!(status(&app, request).await, expected);
    }

    let app = public.fallback_service(ServeDir::new("files"));
    let app = app.route_layer(members_only);
    assert_eq!(status(&app, Request::get("/report.txt")).await, 200);
}

#[tokio::test]
async fn the_local_issuer_gives_a_user_one_account_under_two_client_ids() {
    let world = World::new();
    let verifier = world.issuer.builder().also_client_id("mobile");
    let (verifier, web) = (verifier.build().unwrap(), world.login("alice"));
    let mobile = web.clone().claim("aud", "mobile").sign();
    let claims = verifier.verify(&mobile).await.unwrap();
    assert_eq!(claims.account(), Some(web.evm_address().into()));
}

/// One connection in memory, since Tokio's paused clock does not wait for a real one.
struct OneConnection(Option<DuplexStream>);

impl Listener for OneConnection {
    type Io = DuplexStream;
    type Addr = ();

    async fn accept(&mut self) -> (DuplexStream, ()) {
        match self.0.take() {
            Some(connection) => (connection, ()),
            None => pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

async fn connect(world: &World, app: &Router) -> WebSocketStream<DuplexStream> {
    let (ours, theirs) = duplex(4096);
    tokio::spawn(axum::serve(OneConnection(Some(theirs)), app.clone()).into_future());
    let mut handshake = "ws://localhost/ws".into_client_request().unwrap();
    let bearer = format!("Bearer {}", world.login("alice").sign());
    handshake
        .headers_mut()
        .insert("authorization", bearer.parse().unwrap());
    client_async(handshake, ours).await.unwrap().0
}

#[tokio::test(start_paused = true)]
async fn a_ban_closes_a_socket_with_its_code() {
    let world = World::new();
    let mut socket = connect(&world, &world.app(PLENTY)).await;
    socket.send("hello".into()).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), "hello".into());
    world.ban("alice");
    let last = timeout(2 * PERIOD, socket.next()).await;
    let Ok(Some(Ok(Message::Close(Some(frame))))) = last else {
        panic!("not a close frame: {last:?}");
    };
    assert_eq!((frame.code.into(), &*frame.reason), (1008_u16, "forbidden"));
}

#[tokio::test(start_paused = true)]
async fn a_ban_drops_a_socket_whose_peer_has_stopped_reading() {
    let world = World::new();
    let mut socket = connect(&world, &world.app(PLENTY)).await;
    // The echoes fill the connection, so this can end only when the server drops it.
    let flood = async { while socket.send("x".repeat(1000).into()).await.is_ok() {} };
    let mut flood = Box::pin(flood);
    assert!(timeout(3 * PERIOD, &mut flood).await.is_err());
    world.ban("alice");
    assert!(timeout(2 * PERIOD, flood).await.is_ok());
}

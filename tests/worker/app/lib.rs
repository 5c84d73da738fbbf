//! The Worker that the tests drive. Its `SETTINGS` variable holds `Settings` as JSON.

mod crowd;
mod settings;
mod streams;

use std::{
    io,
    pin::pin,
    sync::{Arc, LazyLock, OnceLock},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::{Request, State},
    http::{StatusCode, header::SET_COOKIE},
    middleware::{Next, from_fn},
    response::{IntoResponse as _, Response},
    routing::{get, post},
};
use futures_util::future::{Either, select};
use serde_json::{Value, json};
use settings::Settings;
use tower::ServiceExt as _;
use tower_web3auth::{
    EvmAddress, IdentityClaims, LoginCookie, Owned, TokenSource, Verifier, WalletError,
    Web3AuthLayer, testing::LocalIssuer,
};
use tracing::{Instrument as _, Level};
use worker::{Context, Env, HttpRequest, Result, console_log, event};

/// Each request holds a clone until it is dropped.
static OPEN_REQUESTS: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

struct App {
    router: Router,
    auth: Web3AuthLayer,
    period: Duration,
}

#[event(fetch)]
async fn fetch(request: HttpRequest, env: Env, _: Context) -> Result<Response> {
    let _open = Arc::clone(&OPEN_REQUESTS);
    let router = match app(&env) {
        Ok(app) => app.router.clone(),
        Err(error) => return Ok(Response::builder().status(500).body(error.into())?),
    };
    if request.uri().path().starts_with("/crowd/") {
        let crowd = env.durable_object("CROWD")?.get_by_name("only")?;
        return Ok(crowd.fetch_with_request(request.try_into()?).await?.into());
    }
    let span = tracing::info_span!("request", target = %request.uri());
    Ok(router.oneshot(request).instrument(span).await?)
}

fn app(env: &Env) -> Result<&'static App, String> {
    static APP: OnceLock<Result<App, String>> = OnceLock::new();
    let app = APP.get_or_init(|| build(env).map_err(|error| error.to_string()));
    app.as_ref().map_err(String::clone)
}

fn build(env: &Env) -> Result<App, Box<dyn std::error::Error>> {
    let log = tracing_subscriber::fmt().with_max_level(Level::DEBUG);
    log.without_time().with_writer(|| Console).init();
    let settings: Settings = serde_json::from_str(&env.var("SETTINGS")?.to_string())?;
    let verifier = settings.builder(env)?.build()?;
    let (cookie, period) = (LoginCookie::new(), settings.period());
    let auth = Web3AuthLayer::from(verifier.clone())
        .token_sources([TokenSource::authorization(), cookie.source()]);
    let log_in = async move |claims| cookie.set(&claims).map(|value| [(SET_COOKIE, value)]);
    let address = async |wallet: Owned<EvmAddress>| wallet.address().to_string();
    let open_requests = async || (Arc::strong_count(&OPEN_REQUESTS) - 2).to_string();
    let impatient = get(show).layer(auth.clone()).layer(from_fn(time_limit));
    let router = Router::new()
        .route("/", get(show).post(bind))
        .route("/echo", post(async |body: String| body))
        .route("/login", post(log_in))
        .route("/wallets/{address}", get(address))
        .route_layer(auth.clone())
        .route("/impatient", impatient)
        .route("/open-requests", get(open_requests))
        .route("/status", get(status))
        .route("/warm_up", get(warm_up))
        .route("/refresh", get(refresh))
        .route("/cannot", get(cannot))
        .route("/random", get(async || fastrand::u64(..).to_string()))
        .with_state(verifier)
        .merge(streams::routes(auth.clone(), period));
    Ok(App {
        router,
        auth,
        period,
    })
}

async fn time_limit(request: Request, next: Next) -> Response {
    match select(pin!(next.run(request)), streams::sleep(100)).await {
        Either::Left((response, _)) => response,
        Either::Right(_) => StatusCode::GATEWAY_TIMEOUT.into_response(),
    }
}

async fn status(State(verifier): State<Verifier>) -> String {
    format!("{:?}", verifier.status())
}

async fn show(claims: IdentityClaims) -> Json<Value> {
    Json(json!({ "user_id": claims.user_id(), "email": claims.email(), "name": claims.name() }))
}

async fn bind(claims: IdentityClaims, Json(binding): Json<Value>) -> Result<(), WalletError> {
    let address = binding["address"].as_str().unwrap_or_default();
    match binding["public_key"].as_str() {
        Some(key) => claims.require_public_key(key).map(drop),
        None => claims.require_address(address).map(drop),
    }
}

async fn warm_up(State(verifier): State<Verifier>) -> Result<(), String> {
    verifier.warm_up().await.map_err(|error| error.to_string())
}

async fn refresh(State(verifier): State<Verifier>) -> Result<(), String> {
    verifier.refresh().await.map_err(|error| error.to_string())
}

async fn cannot() -> Json<Value> {
    let roots = Verifier::builder("id")
        .root_certificates("any text")
        .build();
    Json(json!({
        "from_env": Web3AuthLayer::from_env().err().map(|error| error.to_string()),
        "root_certificates": roots.err().map(|error| error.to_string()),
        "local_issuer": LocalIssuer::start().err().map(|error| error.to_string()),
    }))
}

struct Console;

impl io::Write for Console {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        console_log!("app: {}", String::from_utf8_lossy(line).trim_end());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

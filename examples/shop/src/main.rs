//! A shop with accounts, roles, bans, logout and a live feed, on SQLite.
//!
//! `cargo run --example shop`
//!
//! With no `WEB3AUTH_` variable, a debug build is a demo, with a page that logs in through a local
//! issuer. `SHOP_ADMIN` names the first admin's account, `SHOP_DB` a database file,
//! `SHOP_ORIGIN` the origin of a front end that is served from elsewhere, `SHOP_RECHECK_SECONDS` how
//! often an open feed's login is checked, and `BIND` and `PORT` the address. `SHOP_LOG=debug` adds
//! each request's headers to the log. `GET /ready` is a readiness probe.

mod access;
mod db;
#[cfg(debug_assertions)]
mod demo;
mod feed;
mod grpc;
mod hello;
mod listen;
mod orders;
mod outer;
mod problem;
mod ready;
mod shutdown;
#[cfg(test)]
mod tests;

use std::{env, error::Error, num::NonZeroU32, process::ExitCode, time::Duration};

use axum::{Router, middleware::from_fn, routing::get};
use db::Db;
use feed::Feed;
use tower_web3auth::{Verifier, VerifierBuilder, Web3AuthLayer};
use tracing::Level;

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
struct Shop {
    db: Db,
    feed: Feed,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = serve().await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

async fn serve() -> Result<(), BoxError> {
    let level = setting("SHOP_LOG").map_or(Ok(Level::INFO), |level| level.parse());
    tracing_subscriber::fmt()
        .with_max_level(level.map_err(|_| "SHOP_LOG is not error, warn, info, debug or trace")?)
        .with_writer(std::io::stderr)
        // On a full disk, its report of a failed write would panic.
        .log_internal_errors(false)
        .init();
    let app = finish(app_from_env().await?, setting("SHOP_ORIGIN").as_deref())?;
    let listener = listen::from_env().await?;
    Ok(shutdown::serve(listener, app).await?)
}

async fn app_from_env() -> Result<Router, BoxError> {
    let db = Db::open(setting("SHOP_DB").as_deref().unwrap_or(":memory:"))?;
    let seconds = setting("SHOP_RECHECK_SECONDS").map_or(Ok(5), |s| s.parse().map(NonZeroU32::get));
    let seconds = seconds.map_err(|_| "SHOP_RECHECK_SECONDS is not a whole number above 0")?;
    let period = Duration::from_secs(seconds.into());
    // The demo lets anyone in as admin, so a forgotten variable must never start it in production.
    #[cfg(debug_assertions)]
    if demo::is_wanted() {
        return demo::app(db, period).await;
    }
    if let Some(admin) = setting("SHOP_ADMIN") {
        let admin = admin.parse().map_err(|why| format!("SHOP_ADMIN: {why}"))?;
        db.make_admin(admin).await?;
    }
    let verifier = VerifierBuilder::from_env()?.build()?;
    Ok(app(db, auth(&verifier)?, period).merge(ready::routes(verifier)))
}

/// Besides the shop's own pages, only those of `SHOP_ORIGIN` may act with the login cookie.
fn auth(verifier: &Verifier) -> Result<Web3AuthLayer, String> {
    let auth = Web3AuthLayer::from(verifier.clone());
    let Some(origin) = setting("SHOP_ORIGIN") else {
        return Ok(auth);
    };
    let auth = auth.trust_origin(&origin);
    auth.map_err(|error| format!("SHOP_ORIGIN: {error}"))
}

fn app(db: Db, auth: Web3AuthLayer, period: Duration) -> Router {
    let shop = Shop {
        db: db.clone(),
        feed: Feed::default(),
    };
    let guarded = Router::new()
        .route(
            "/wallets/{address}/orders",
            get(orders::list).post(orders::place),
        )
        .route("/wallets/{address}/feed", get(orders::watch))
        .route_service("/shop.Shop/{*method}", grpc::service(shop.clone()));
    let public = Router::new().route("/hello", get(hello::greet));
    access::guard(guarded, public, auth, db, period).with_state(shop)
}

/// This comes after the last route. Errors are restyled last of all, to include the outer stack's.
fn finish(app: Router, origin: Option<&str>) -> Result<Router, BoxError> {
    Ok(outer::wrap(app, origin)?.layer(from_fn(problem::restyle)))
}

fn setting(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

//! A shop with accounts, roles, bans, logout and a live feed, on SQLite.
//!
//! `cargo run --example shop`
//!
//! With no `WEB3AUTH_` variable it is a demo, with a page that logs in through a local issuer.
//! `SHOP_ADMIN` names the first admin's account, `SHOP_DB` a database file, and `PORT` the port.

mod access;
mod db;
mod demo;
mod feed;
mod grpc;
mod orders;
mod problem;
#[cfg(test)]
mod tests;

use std::{env, error::Error, net::Ipv4Addr};

use axum::{
    Router,
    middleware::map_response,
    routing::{get, post},
};
use db::Db;
use feed::Feed;
use tokio::net::TcpListener;
use tower_web3auth::Web3AuthLayer;

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
struct Shop {
    db: Db,
    feed: Feed,
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let db = Db::open(setting("SHOP_DB").as_deref().unwrap_or(":memory:"))?;
    let app = if demo::is_wanted() {
        demo::app(db).await?
    } else {
        if let Some(admin) = setting("SHOP_ADMIN") {
            let admin = admin.parse().map_err(|_| "SHOP_ADMIN is not an address")?;
            db.make_admin(admin).await?;
        }
        app(db, Web3AuthLayer::from_env()?)
    };
    let port = setting("PORT").map_or(Ok(3000), |port| port.parse());
    let address = (Ipv4Addr::LOCALHOST, port.map_err(|_| "PORT is not a port")?);
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| format!("cannot listen (set PORT): {error}"))?;
    println!("Listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

fn app(db: Db, auth: Web3AuthLayer) -> Router {
    let routes = Router::new()
        .route(
            "/wallets/{address}/orders",
            get(orders::list).post(orders::place),
        )
        .route("/wallets/{address}/feed", get(orders::watch))
        .route("/shop.Shop/WatchOrders", post(grpc::watch_orders));
    let feed = Feed::default();
    access::guard(routes, auth, db.clone())
        .layer(map_response(problem::restyle))
        .with_state(Shop { db, feed })
}

fn setting(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

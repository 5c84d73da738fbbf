//! The handlers under `/wallets/{address}`. Taking an `Owned` wallet is all the checking they do.

use axum::{
    Json,
    extract::State,
    response::{
        IntoResponse, Sse,
        sse::{Event, KeepAlive},
    },
};
use futures_util::StreamExt as _;
use serde::Deserialize;
use tower_web3auth::{EvmAddress, Owned};

use crate::{
    Shop,
    db::{self, Order},
};

#[derive(Deserialize)]
pub struct NewOrder {
    item: String,
}

pub async fn list(
    State(shop): State<Shop>,
    wallet: Owned<EvmAddress>,
) -> db::Result<Json<Vec<Order>>> {
    shop.db.orders(wallet).await.map(Json)
}

pub async fn place(
    State(shop): State<Shop>,
    wallet: Owned<EvmAddress>,
    Json(new): Json<NewOrder>,
) -> db::Result<Json<Order>> {
    let order = shop.db.place_order(wallet, new.item).await?;
    shop.feed.announce(wallet.address(), order.clone());
    Ok(Json(order))
}

pub async fn watch(State(shop): State<Shop>, wallet: Owned<EvmAddress>) -> impl IntoResponse {
    let orders = shop.feed.watch(wallet);
    Sse::new(orders.map(|order| Event::default().json_data(order))).keep_alive(KeepAlive::new())
}

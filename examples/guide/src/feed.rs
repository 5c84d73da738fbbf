use std::{convert::Infallible, time::Duration};

use axum::{
    Router,
    response::{IntoResponse, Sse, sse::Event},
    routing::get,
};
use futures_util::{StreamExt, stream};
use sqlx::PgPool;
use tower_web3auth::{EvmAddress, Owned};

pub fn routes() -> Router<PgPool> {
    Router::new().route("/wallets/{address}/feed", get(feed))
}

async fn feed(wallet: Owned<EvmAddress>) -> impl IntoResponse {
    let news = Event::default().data(format!("news for {}", wallet.address()));
    Sse::new(stream::repeat(news).then(async |event| {
        tokio::time::sleep(Duration::from_secs(1)).await;
        Ok::<_, Infallible>(event)
    }))
}

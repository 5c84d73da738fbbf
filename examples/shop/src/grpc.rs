//! The Tonic method of `shop.proto`. It is routed by hand, so that no `protoc` is needed.

use axum::{extract::State, response::IntoResponse};
use futures_util::{StreamExt as _, stream::BoxStream};
use tonic::{Request, Response, Status, server::Grpc};
use tonic_prost::ProstCodec;
use tower_web3auth::{EvmAddress, IdentityClaims};

use crate::{Shop, db::Order};

#[derive(prost::Message)]
struct Wallet {
    #[prost(string, tag = "1")]
    address: String,
}

type Orders = BoxStream<'static, Result<Order, Status>>;

async fn method(shop: Shop, request: Request<Wallet>) -> Result<Response<Orders>, Status> {
    let claims = IdentityClaims::from_grpc(&request)?;
    let wallet = claims.require_owned(request.get_ref().address.parse::<EvmAddress>()?)?;
    Ok(Response::new(shop.feed.watch(wallet).map(Ok).boxed()))
}

pub async fn watch_orders(
    State(shop): State<Shop>,
    request: axum::extract::Request,
) -> impl IntoResponse {
    let method = tower::service_fn(|request| method(shop.clone(), request));
    Grpc::new(ProstCodec::default())
        .server_streaming(method, request)
        .await
}

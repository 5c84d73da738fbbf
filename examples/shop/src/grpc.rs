//! The gRPC service of `shop.proto`, whose code `build.rs` generates.

use futures_util::{StreamExt as _, stream::BoxStream};
use proto::{
    Order, Wallet,
    shop_server::{self, ShopServer},
};
use tonic::{Request, Response, Status};
use tower_web3auth::{EvmAddress, IdentityClaims};

use crate::{Shop, db};

mod proto {
    tonic::include_proto!("shop");
}

pub fn service(shop: Shop) -> ShopServer<Shop> {
    ShopServer::new(shop)
}

#[tonic::async_trait]
impl shop_server::Shop for Shop {
    type WatchOrdersStream = BoxStream<'static, Result<Order, Status>>;

    async fn watch_orders(
        &self,
        request: Request<Wallet>,
    ) -> Result<Response<Self::WatchOrdersStream>, Status> {
        let claims = IdentityClaims::from_grpc(&request)?;
        // The token proves the address, so its case need not be a checksum.
        let address: EvmAddress = request.get_ref().address.to_lowercase().parse()?;
        let wallet = claims.require_owned(address)?;
        let orders = self.feed.watch(wallet);
        let orders = orders.map(|db::Order { id, item }| Ok(Order { id, item }));
        Ok(Response::new(orders.boxed()))
    }
}

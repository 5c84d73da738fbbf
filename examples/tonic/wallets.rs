//! The methods of `wallet.proto`.

use std::time::Duration;

use futures_util::{
    StreamExt as _,
    stream::{self, BoxStream},
};
use tonic::{Request, Response, Status, Streaming};
use tower_web3auth::{AuthError, IdentityClaims};

use super::{
    access::{Bans, Role},
    generated::{Address, Total, wallets_server::Wallets},
};

type Addresses = BoxStream<'static, Result<Address, Status>>;

#[derive(Default)]
pub struct WalletsService {
    pub bans: Bans,
}

#[tonic::async_trait]
impl Wallets for WalletsService {
    async fn check(&self, request: Request<Address>) -> Result<Response<Address>, Status> {
        let claims = IdentityClaims::from_grpc(&request)?;
        owned(&claims, request.get_ref()).map(Response::new)
    }

    type CheckEachStream = Addresses;

    async fn check_each(
        &self,
        request: Request<Streaming<Address>>,
    ) -> Result<Response<Addresses>, Status> {
        let claims = IdentityClaims::from_grpc(&request)?;
        let addresses = request.into_inner();
        let replies = addresses.map(move |address| owned(&claims, &address?));
        Ok(Response::new(replies.boxed()))
    }

    async fn check_all(
        &self,
        request: Request<Streaming<Address>>,
    ) -> Result<Response<Total>, Status> {
        let claims = IdentityClaims::from_grpc(&request)?;
        let (mut addresses, mut count) = (request.into_inner(), 0);
        // After a ban, this `?` returns the refusal, so half a stream is never counted.
        while let Some(address) = addresses.message().await? {
            owned(&claims, &address)?;
            count += 1;
        }
        Ok(Response::new(Total { count }))
    }

    type WatchStream = Addresses;

    async fn watch(&self, request: Request<Address>) -> Result<Response<Addresses>, Status> {
        let address = self.check(request).await?.into_inner();
        let replies = stream::repeat(address).then(async |address| {
            tokio::time::sleep(Duration::from_secs(1)).await;
            Ok(address)
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn ban(&self, request: Request<Address>) -> Result<Response<Address>, Status> {
        if request.extensions().get() != Some(&Role::Admin) {
            return Err(AuthError::forbidden().into());
        }
        self.bans.add(request.get_ref().text.parse()?);
        Ok(Response::new(request.into_inner()))
    }
}

fn owned(claims: &IdentityClaims, address: &Address) -> Result<Address, Status> {
    let text = if address.text.is_empty() {
        let address = claims.evm_address();
        let address = address.ok_or_else(|| Status::not_found("no EVM wallet"))?;
        address.to_string()
    } else {
        claims.require_address(&address.text)?.address().to_string()
    };
    Ok(Address { text })
}

//! The queries, mutations and subscriptions.

use async_graphql::{Context, Error, Object, Result, SimpleObject, Subscription};
use futures_util::Stream;
use tower_web3auth::{AuthorizeLayer, EvmAddress, IdentityClaims, Owned};

use crate::{
    access::{admin, member, refusal},
    db::{Db, Transfer},
    feed::Feed,
    limits::Limits,
};

pub type Schema = async_graphql::Schema<Query, Mutation, Subscription>;

pub fn new(db: Db, feed: Feed, members: AuthorizeLayer) -> Schema {
    // Aliases let one request repeat a field, and each repeat may cost a query.
    Schema::build(Query, Mutation(db), Subscription(feed))
        .data(members)
        .extension(Limits)
        .limit_complexity(500)
        .finish()
}

pub struct Query;

#[derive(SimpleObject)]
struct Me {
    account: String,
}

#[Object]
impl Query {
    async fn me(&self, context: &Context<'_>) -> Result<Me> {
        let (_, user) = member(context).await?;
        let account = user.account.to_string();
        Ok(Me { account })
    }
}

pub struct Mutation(Db);

#[Object]
impl Mutation {
    /// Records a transfer from one of the caller's wallets. No funds move.
    async fn transfer(
        &self,
        context: &Context<'_>,
        from: String,
        to: String,
        #[graphql(validator(minimum = 1))] amount: i32,
    ) -> Result<Transfer> {
        let from = bind(&member(context).await?.0, &from)?;
        let to = to.parse().map_err(refusal)?;
        self.0.transfer(from, to, amount).await.map_err(failure)
    }

    /// Ends every login of the caller's so far, on every device.
    async fn log_out_everywhere(&self, context: &Context<'_>) -> Result<bool> {
        let (claims, _) = member(context).await?;
        self.0.log_out(&claims).await.map_err(failure)?;
        Ok(true)
    }

    /// For admins: refuses every login that holds this address.
    async fn ban(&self, context: &Context<'_>, address: String) -> Result<bool> {
        admin(context).await?;
        let address = address.parse().map_err(refusal)?;
        self.0.ban(address).await.map_err(failure)?;
        Ok(true)
    }
}

pub struct Subscription(Feed);

#[Subscription]
impl Subscription {
    /// Each new transfer from or to one of the caller's wallets. It ends if one may have been missed.
    async fn transfers(
        &self,
        context: &Context<'_>,
        address: String,
    ) -> Result<impl Stream<Item = Transfer> + use<>> {
        let wallet = bind(&member(context).await?.0, &address)?;
        self.0.watch(wallet).await.map_err(failure)
    }
}

fn bind(claims: &IdentityClaims, address: &str) -> Result<Owned<EvmAddress>> {
    // The token proves the address, so its case need not be a checksum.
    let address: EvmAddress = address.to_lowercase().parse().map_err(refusal)?;
    claims.require_owned(address).map_err(refusal)
}

/// The cause is in the log, and is not for the client.
fn failure(_: sqlx::Error) -> Error {
    Error::new("the database failed")
}

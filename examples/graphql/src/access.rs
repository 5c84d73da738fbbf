//! Who may do what, over HTTP and over a socket alike.

use async_graphql::{Context, Error, ErrorExtensions as _, Result};
use axum::http::request::Parts;
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, WalletKind};

use crate::db::{Db, User};

pub type Member = (IdentityClaims, User);

pub fn members(db: Db) -> AuthorizeLayer {
    AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        let account = claims.account().ok_or_else(AuthError::forbidden)?;
        let user = db.find(account, &claims).await;
        let user = user.map_err(AuthError::unavailable)?;
        if user.is_banned {
            return Err(AuthError::forbidden());
        }
        if user.is_logged_out {
            return Err(AuthError::revoked());
        }
        if !user.is_known {
            db.create(account).await.map_err(AuthError::unavailable)?;
        }
        Ok((claims, user))
    })
}

/// Every resolver begins with this or with `admin`. An HTTP request has just met the rule. A socket
/// may have met it a period ago, so its head holds no `Member`, and the rule runs again here.
/// On a route that misses its layers, that refuses with `missing_layer`.
pub async fn member(context: &Context<'_>) -> Result<Member> {
    let mut head = context.data::<Parts>()?.clone();
    if head.extensions.get::<Member>().is_none() {
        let members = context.data::<AuthorizeLayer>()?;
        members.admit(&mut head).await.map_err(refusal)?;
    }
    let member = head.extensions.remove();
    member.ok_or_else(|| refusal(AuthError::forbidden()))
}

/// A wallet login for an admin's address has the same account, but no app key.
pub async fn admin(context: &Context<'_>) -> Result<()> {
    let (claims, user) = member(context).await?;
    let mut wallets = claims.wallets().iter();
    let allowed = user.is_admin && wallets.any(|wallet| wallet.kind() == WalletKind::AppKey);
    allowed.then_some(()).ok_or(refusal(AuthError::forbidden()))
}

pub fn refusal(error: impl Into<AuthError>) -> Error {
    let error = error.into();
    Error::new(error.client_message()).extend_with(|_, more| more.set("code", error.code()))
}

#[cfg(test)]
mod tests {
    use async_graphql::{EmptyMutation, EmptySubscription, Request, Schema};
    use axum::http::{self, request::Parts};
    use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims};

    use crate::schema::Query;

    #[tokio::test]
    async fn a_resolver_on_a_route_that_misses_its_layers_refuses_with_missing_layer() {
        let anyone = async |_: IdentityClaims, _: &Parts| Ok::<_, AuthError>(());
        let schema = Schema::build(Query, EmptyMutation, EmptySubscription);
        let schema = schema.data(AuthorizeLayer::new(anyone)).finish();
        let (head, ()) = http::Request::new(()).into_parts();
        let request = Request::new("{ me { account } }").data(head);
        let reply = serde_json::json!(schema.execute(request).await);
        assert_eq!(reply["errors"][0]["extensions"]["code"], "missing_layer");
    }
}

//! Who may do what: accounts, bans, the admin role, the login cookie, and logging out everywhere.

use std::time::Duration;

use axum::{
    Extension, Json, Router,
    extract::{Path, State},
    http::{header::SET_COOKIE, request::Parts},
    response::{IntoResponse, Result},
    routing::{get, post, put},
};
use tower_web3auth::{
    Address, AuthError, AuthorizeLayer, IdentityClaims, LoginCookie, TokenSource, WalletKind,
    Web3AuthLayer,
};

use crate::{
    Shop,
    db::{self, Db, User},
};

/// What the admins' rule gives. A handler that takes it refuses on a route that misses that rule.
#[derive(Clone)]
struct Admin;

/// Guests may see the `public` routes. A ban or a logout ends an open feed within about `period`.
pub fn guard(
    guarded: Router<Shop>,
    public: Router<Shop>,
    auth: Web3AuthLayer,
    db: Db,
    period: Duration,
) -> Router<Shop> {
    let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        let account = claims.account().ok_or_else(AuthError::forbidden)?;
        let user = db.find(account, &claims).await;
        let user = user.map_err(AuthError::unavailable)?;
        if user.is_banned {
            return Err(AuthError::forbidden());
        }
        if claims.issued_at() < user.logged_out_at {
            return Err(AuthError::revoked());
        }
        if !user.is_known {
            db.create(account).await.map_err(AuthError::unavailable)?;
        }
        Ok(user)
    })
    .recheck_every(period);
    let admins = AuthorizeLayer::new(async |claims: IdentityClaims, request: &Parts| {
        // A wallet login for an admin's address has the same account, but no app key.
        let mut wallets = claims.wallets().iter();
        let has_app_key = wallets.any(|wallet| wallet.kind() == WalletKind::AppKey);
        match request.extensions.get::<User>() {
            Some(user) if user.is_admin && has_app_key => Ok(Admin),
            _ => Err(AuthError::forbidden()),
        }
    });
    let sources = [TokenSource::authorization(), LoginCookie::new().source()];
    let auth = auth.token_sources(sources);
    // The layers go on in pairs. A route that misses its pair then has no claims at all, and a
    // handler that needs them refuses with `missing_layer`.
    let members_only = (auth.clone(), members.clone());
    let guests_too = (auth.bad_token_as_guest(), members.optional());
    guarded
        .route("/me", get(async |Extension::<User>(user)| Json(user)))
        .route("/login", post(log_in))
        .route("/logout-everywhere", post(log_out_everywhere))
        .route("/admin/bans/{address}", put(ban).route_layer(admins))
        .route_layer(members_only)
        .merge(public.route_layer(guests_too))
}

/// The page sends its token here once, as a header, and the cookie carries it from then on.
async fn log_in(claims: IdentityClaims) -> Result<impl IntoResponse, AuthError> {
    Ok([(SET_COOKIE, LoginCookie::new().set(&claims)?)])
}

async fn log_out_everywhere(
    State(shop): State<Shop>,
    claims: IdentityClaims,
) -> db::Result<impl IntoResponse> {
    shop.db.log_out(&claims).await?;
    Ok([(SET_COOKIE, LoginCookie::new().clear())])
}

async fn ban(
    _: Extension<Admin>,
    State(shop): State<Shop>,
    Path(address): Path<String>,
) -> Result<()> {
    // `Path<Address>` would refuse a mistyped address too, but `restyle` would drop its reason.
    let address: Address = address.parse().map_err(AuthError::from)?;
    Ok(shop.db.ban(address).await?)
}

//! The members' rule, with each answer that lets a login in kept for a few seconds.

use std::{sync::Arc, time::Duration};

use axum::http::request::Parts;
use moka::future::Cache;
use sqlx::PgPool;
use tower_web3auth::{AuthorizeLayer, IdentityClaims};

use crate::users;

pub fn rule(db: PgPool, seconds: u8) -> AuthorizeLayer {
    let answers = Cache::builder()
        .max_capacity(100_000)
        .time_to_live(Duration::from_secs(seconds.into()))
        .build();
    AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        // The key holds all that the query's parameters come from. With the account alone, a token
        // that was logged out would share the answer of its user's new one.
        let wallets = claims.wallets().to_vec();
        let login = (claims.account(), wallets, claims.issued_at());
        let answer = answers.try_get_with(login, users::load(&db, &claims)).await;
        answer.map_err(Arc::unwrap_or_clone)
    })
}

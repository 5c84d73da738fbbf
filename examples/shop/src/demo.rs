//! A page, and a local issuer that logs in anyone as anyone. Only a debug build has them.

use std::{env, time::Duration};

use axum::{
    Json, Router,
    http::header::CONTENT_TYPE,
    response::Html,
    routing::{get, post},
};
use tower_web3auth::{Issuer, testing::LocalIssuer};

use crate::{BoxError, db::Db, ready};

/// Any variable at all, even a blank one, shows that real logins were meant.
pub fn is_wanted() -> bool {
    !env::vars_os().any(|(name, _)| name.as_encoded_bytes().starts_with(b"WEB3AUTH_"))
}

pub async fn app(db: Db, period: Duration) -> Result<Router, BoxError> {
    println!("This is a demo: open the address below, and log in as anyone or as admin.");
    println!("Set WEB3AUTH_CLIENT_ID to verify real Web3Auth tokens.\n");
    let issuer = LocalIssuer::start()?;
    let (verifier, login) = (issuer.verifier(), move |user: String| {
        issuer
            .token(Issuer::Unified)
            .user(&user)
            .claim("name", user)
    });
    db.make_admin(login("admin".to_owned()).evm_address().into())
        .await?;
    let script = (
        [(CONTENT_TYPE, "text/javascript")],
        include_str!("../page/shop.js"),
    );
    Ok(crate::app(db, crate::auth(&verifier)?, period)
        .merge(ready::routes(verifier))
        .route("/", get(Html(include_str!("../page/index.html"))))
        .route("/shop.js", get(script))
        .route(
            "/demo/login",
            post(async move |Json(user): Json<String>| login(user).sign()),
        ))
}

mod admins;
mod bans;
mod cache;
mod db;
mod feed;
mod guests;
mod listen;
mod log;
mod login;
mod logout;
mod members;
mod outer;
mod pool;
mod ready;
mod shutdown;
mod tables;
mod users;

use std::{env, error::Error};

use tower_web3auth::{VerifierBuilder, Web3AuthLayer};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error + Send + Sync>> {
    log::init();
    let url = env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL")?;
    let db = db::open(&url).await;
    let db = db.map_err(|error| format!("cannot open DATABASE_URL: {error}"))?;

    // Layers
    let verifier = VerifierBuilder::from_env()?.build()?;
    let auth = Web3AuthLayer::from(verifier.clone());
    let members = members::rule(db.clone());
    let members = match env::var("CACHE_SECONDS").map(|seconds| seconds.parse()) {
        Ok(Ok(seconds)) => cache::rule(db.clone(), seconds),
        Ok(Err(_)) => return Err("CACHE_SECONDS must be a number from 0 to 255".into()),
        Err(_) => members,
    };
    let origin = env::var("APP_ORIGIN").ok();
    let auth = login::accept_cookie(auth, origin.as_deref())?;

    // Routes
    let members_only = (auth.clone(), members.clone());
    let app = members::routes().route_layer(members_only.clone());
    let guests_too = (
        auth.clone().bad_token_as_guest(),
        members.clone().optional(),
    );
    let app = app.merge(guests::routes().route_layer(guests_too));
    let admins_only = (members_only.clone(), admins::rule());
    let app = app.merge(admins::routes().route_layer(admins_only.clone()));
    if let Ok(account) = env::var("ADMIN") {
        let account = account.parse().map_err(|why| format!("ADMIN: {why}"))?;
        admins::appoint(&db, account).await?;
    }
    let app = app.merge(logout::routes().route_layer(members_only.clone()));
    let app = app.merge(bans::routes().route_layer(admins_only.clone()));
    let app = app.merge(login::routes().route_layer(members_only.clone()));
    let app = app.merge(feed::routes().route_layer(members_only.clone()));
    let app = app.merge(ready::routes(verifier));

    // Server
    let app = app.with_state(db);
    let app = outer::wrap(app, origin.as_deref())?;
    let listener = listen::from_env().await?;
    shutdown::serve(listener, app).await?;
    Ok(())
}

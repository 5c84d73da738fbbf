//! A GraphQL backend with accounts, an admin role, bans, logout and transfers, on PostgreSQL. Any
//! number of instances can share the database.
//!
//! Start PostgreSQL as any user but root. Debian keeps these programs in `/usr/lib/postgresql/*/bin`.
//!
//! ```sh
//! initdb -D /tmp/graphql-db -U postgres
//! pg_ctl -D /tmp/graphql-db -o '-p 5433 -k /tmp' start
//! export DATABASE_URL=postgres://postgres@127.0.0.1:5433/postgres WEB3AUTH_CLIENT_ID=your-client-id
//! cargo run --manifest-path examples/graphql/Cargo.toml
//! ```
//!
//! `POST /graphql` takes the token in `Authorization`. `/ws` speaks `graphql-ws`, and takes it as
//! `connectionParams: { token }`. To make the first admin, set `is_admin` in their row of `accounts`.
//! A request is one JSON object of at most 64 KiB, and `limits.rs` has the bounds on its query.
//!
//! `BIND` and `PORT` set the address, and `RECHECK_SECONDS` how often an open socket's login is
//! checked. `GET /ready` is a readiness probe.

mod access;
mod db;
mod feed;
mod http;
mod limits;
mod listen;
mod log;
mod pool;
mod ready;
mod schema;
mod shutdown;
mod socket;
mod tables;

use std::{env, error::Error, num::NonZeroU32, process::ExitCode, str::FromStr, time::Duration};

use axum::{
    Router,
    middleware::map_request,
    routing::{any, post},
};
use db::Db;
use feed::Feed;
use tower_http::trace::TraceLayer;
use tower_web3auth::{AuthorizeLayer, VerifierBuilder, Web3AuthLayer};

type BoxError = Box<dyn Error + Send + Sync>;

const NO_DATABASE: &str = "set DATABASE_URL, as in postgres://postgres@127.0.0.1:5433/postgres. \
                           The top of examples/graphql/src/main.rs says how to start PostgreSQL";

#[derive(Clone)]
struct App {
    schema: schema::Schema,
    auth: Web3AuthLayer,
    members: AuthorizeLayer,
}

#[tokio::main]
async fn main() -> ExitCode {
    // On a full disk, its report of a failed write would panic.
    tracing_subscriber::fmt().log_internal_errors(false).init();
    let Err(error) = serve().await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

async fn serve() -> Result<(), BoxError> {
    let url: String = setting("DATABASE_URL")?.ok_or(NO_DATABASE)?;
    let seconds = setting("RECHECK_SECONDS")?.map_or(30, NonZeroU32::get);
    let db = Db::open(&url).await;
    let db = db.map_err(|error| format!("cannot use the database at DATABASE_URL: {error}"))?;
    let feed = Feed::start(db.clone());

    let verifier = VerifierBuilder::from_env()?.build()?;
    let auth = Web3AuthLayer::from(verifier.clone());
    let members = access::members(db.clone()).recheck_every(Duration::from_secs(seconds.into()));
    // These go on together, so that no route gets claims without meeting the rule.
    let members_only = (
        auth.clone(),
        map_request(log::note_account),
        members.clone(),
    );
    let log = TraceLayer::new_for_http()
        .make_span_with(log::request_span)
        .on_response(log::response);
    let app = Router::new()
        .route("/graphql", post(http::execute))
        .route_layer(members_only)
        // Outside those, so that it logs their refusals too.
        .route_layer(log)
        .route("/ws", any(socket::upgrade))
        .merge(ready::routes(verifier))
        .with_state(App {
            schema: schema::new(db, feed, members.clone()),
            auth,
            members,
        });

    let listener = listen::from_env().await?;
    Ok(shutdown::serve(listener, app).await?)
}

fn setting<T: FromStr<Err: Error>>(name: &str) -> Result<Option<T>, String> {
    let text = env::var(name).ok().filter(|text| !text.is_empty());
    let value = text.map(|text| text.parse()).transpose();
    value.map_err(|error| format!("{name} is not valid: {error}"))
}

//! One rule on every path: guests' pages, sockets, and streams that are already open.

mod calls;
mod closing;
mod combined;
mod crowd;
mod defaults;
mod guests;
mod histories;
mod outages;
mod ownership;
mod rechecks;
mod sockets;
mod stacks;
mod strain;
mod streams;
mod uploads;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use http::request::Parts;
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};

use crate::support::{web::*, *};

const PERIOD: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Default, PartialEq)]
enum Row {
    #[default]
    Admin,
    Member,
    Banned,
    LoggedOut,
    /// An admin, after this long.
    Slow(Duration),
    Down,
    Panicking,
}

/// One user's row, and when it was asked for.
#[derive(Clone, Default)]
struct Database(Arc<Mutex<Tables>>);

#[derive(Default)]
struct Tables {
    row: Row,
    queries: Vec<Instant>,
    /// Each query that is under way holds a clone.
    connection: Arc<()>,
    last_claims: Option<IdentityClaims>,
}

/// It holds its claims, as an application's may, which must not keep a request in memory.
#[derive(Clone)]
struct User {
    is_admin: bool,
    claims: IdentityClaims,
}

impl Database {
    fn set(&self, row: Row) {
        self.0.lock().unwrap().row = row;
    }

    fn queries(&self) -> Vec<Instant> {
        self.0.lock().unwrap().queries.clone()
    }

    /// The copy that the rule stored when it last ran.
    fn claims(&self) -> IdentityClaims {
        self.0.lock().unwrap().last_claims.clone().unwrap()
    }

    fn connections_in_use(&self) -> usize {
        Arc::strong_count(&self.0.lock().unwrap().connection) - 1
    }

    fn members(&self) -> AuthorizeLayer {
        let db = self.clone();
        AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
            let (row, _connection) = {
                let mut tables = db.0.lock().unwrap();
                tables.queries.push(Instant::now());
                tables.last_claims = Some(claims.clone());
                (tables.row, Arc::clone(&tables.connection))
            };
            match row {
                Row::Admin | Row::Member => {}
                Row::Banned => return Err(AuthError::forbidden()),
                Row::LoggedOut => return Err(AuthError::revoked()),
                Row::Slow(time) => sleep(time).await,
                Row::Down => return Err(AuthError::unavailable("down")),
                Row::Panicking => panic!("the rule panics"),
            }
            Ok(User {
                is_admin: row != Row::Member,
                claims,
            })
        })
    }

    fn rechecking(&self) -> AuthorizeLayer {
        self.members().recheck_every(PERIOD)
    }
}

fn admins() -> AuthorizeLayer {
    AuthorizeLayer::new(async |_: IdentityClaims, request: &Parts| {
        let admin = request
            .extensions
            .get()
            .filter(|user: &&User| user.is_admin);
        admin.map(drop).ok_or_else(AuthError::forbidden)
    })
}

/// A layer whose clock follows Tokio's, and a token that is good for an hour.
fn login() -> (Web3AuthLayer, String) {
    let (signer, start) = (Signer::new("k"), Instant::now());
    let verifier = offline(&signer).clock(move || unix(NOW) + start.elapsed());
    let token = signer.token(json!({ "wallets": [{ "address": crate::wallets::EVM }] }));
    (verifier.build().unwrap().into(), token)
}

fn handshake() -> Parts {
    get("/socket").body(()).unwrap().into_parts().0
}

/// The claims that a socket is left with after these rules.
async fn admitted(rules: &[AuthorizeLayer]) -> IdentityClaims {
    let ((auth, token), mut head) = (login(), handshake());
    let mut claims = auth.admit(&token, &mut head).await.unwrap();
    for rule in rules {
        claims = rule.admit(&mut head).await.unwrap();
    }
    claims
}

fn tasks() -> usize {
    tokio::runtime::Handle::current()
        .metrics()
        .num_alive_tasks()
}

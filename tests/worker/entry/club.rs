//! A Durable Object with `Sockets`, a policy, two rules, and storage of its own.

use std::time::Duration;

use axum::{Extension, extract::Path, http::request::Parts};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Verifier, Web3AuthLayer};
use tower_web3auth_worker::{
    Message, Sockets, pass_handshake, socket_events, unavailable, variable,
};
use worker::{DurableObject, Env, Request, Response, Result, State, durable_object, wasm_bindgen};

#[worker::send]
pub async fn enter(
    Extension(env): Extension<Env>,
    Path(name): Path<String>,
    head: Parts,
) -> Result<axum::response::Response, AuthError> {
    let club = env.durable_object("CLUBS").unwrap().get_by_name(&name);
    let reply = pass_handshake(&club.unwrap(), &head).await;
    reply.map_err(unavailable)
}

#[derive(Clone)]
struct Seen(String);

fn layers(verifier: Verifier, env: &Env) -> Result<(Web3AuthLayer, [AuthorizeLayer; 2])> {
    if let Some(fault) = variable(env, "CLUB_FAULT")? {
        return Err(fault.into());
    }
    let auth = Web3AuthLayer::from(verifier).policy(|claims: &IdentityClaims, head: &Parts| {
        head.uri.path() != "/clubs/staff" || claims.name() == Some("boss")
    });
    let look = AuthorizeLayer::new(async |_: IdentityClaims, head: &Parts| {
        let [city, cookie] = ["cf-ipcity", "cookie"].map(|name| head.headers.get(name));
        let city = String::from_utf8_lossy(city.map_or(&[], |city| city.as_bytes()));
        Ok(Seen(format!("{} {city} {cookie:?}", head.uri.path())))
    });
    let judge =
        AuthorizeLayer::new(
            async |claims: IdentityClaims, _: &Parts| match claims.name() {
                Some("banned") => Err(AuthError::forbidden()),
                Some("undecided") => std::future::pending().await,
                _ => Ok(()),
            },
        );
    Ok((auth, [look, judge]))
}

#[durable_object(alarm)]
pub struct Club {
    state: State,
    sockets: Sockets,
}

impl DurableObject for Club {
    fn new(state: State, env: Env) -> Self {
        let sockets = Sockets::new(&state, &env, layers).max_members(3);
        let sockets = sockets.recheck_every(Duration::from_secs(1));
        Self { state, sockets }
    }

    async fn fetch(&self, handshake: Request) -> Result<Response> {
        self.sockets.accept(&handshake)
    }

    async fn alarm(&self) -> Result<Response> {
        let name = self.state.storage().get::<String>("wake").await?;
        let is_named = move |claims: &IdentityClaims| claims.name() == name.as_deref();
        self.sockets.send("wake up", is_named);
        Response::empty()
    }
}

socket_events!(Club, sockets, obey);

impl Club {
    async fn obey(&self, message: Message) -> Result<()> {
        match message.text().split_once(' ') {
            Some(("wake", name)) => {
                self.state.storage().put("wake", name).await?;
                self.state.storage().set_alarm(1200).await?;
            }
            Some(("flood", count)) => {
                (0..count.parse().unwrap()).for_each(|_: u32| message.send_to_others("flood"));
            }
            Some(("whisper", count)) => {
                (0..count.parse().unwrap()).for_each(|_: u32| self.sockets.send("psst", |_| false));
            }
            Some(("panic", why)) => panic!("{why}"),
            _ => {
                let Seen(seen) = message.extensions().get().unwrap();
                message.reply(&format!("{} {seen}", message.claims().name().unwrap()));
            }
        }
        Ok(())
    }
}

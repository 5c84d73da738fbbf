//! A chat room that hibernates. A socket's first message is its token, and each later one goes to
//! the room's other members.

use axum::{
    Extension,
    extract::Path,
    http::{StatusCode, request::Parts},
    response::IntoResponse,
};
use tower_web3auth::AuthError;
use tower_web3auth_worker::{Message, Sockets, pass_handshake, socket_events, unavailable};
use worker::{DurableObject, Env, Request, Response, Result, State, durable_object, wasm_bindgen};

use crate::members;

#[worker::send]
pub async fn enter(
    Extension(env): Extension<Env>,
    Path(name): Path<String>,
    head: Parts,
) -> Result<axum::response::Response, AuthError> {
    if name.len() > 64 {
        let advice = "a room's name has at most 64 bytes";
        return Ok((StatusCode::BAD_REQUEST, advice).into_response());
    }
    let rooms = env.durable_object("ROOMS").map_err(unavailable)?;
    let room = rooms.get_by_name(&name).map_err(unavailable)?;
    pass_handshake(&room, &head).await.map_err(unavailable)
}

#[durable_object(fetch)]
pub struct Room {
    sockets: Sockets,
}

impl DurableObject for Room {
    fn new(state: State, env: Env) -> Self {
        let layers = |verifier, env: &Env| Ok((crate::auth(verifier, env)?, [members::rule()]));
        let sockets = Sockets::new(&state, &env, layers).recheck_every(members::PERIOD);
        Self { sockets }
    }

    async fn fetch(&self, handshake: Request) -> Result<Response> {
        self.sockets.accept(&handshake)
    }
}

socket_events!(Room, sockets, relay);

impl Room {
    async fn relay(&self, message: Message) -> Result<()> {
        message.send_to_others(message.text());
        Ok(())
    }
}

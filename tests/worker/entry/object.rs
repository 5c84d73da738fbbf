//! A Durable Object whose socket answers each token with its issuer, or with the refusal's code.

use axum::{Extension, extract::Request, http::header::COOKIE};
use tower_web3auth::AuthError;
use tower_web3auth_worker::{unavailable, verifier};
use worker::{
    DurableObject, Env, HttpResponse, Response, Result, State, WebSocket, WebSocketIncomingMessage,
    WebSocketPair, durable_object, wasm_bindgen,
};

#[worker::send]
pub async fn pass_on(
    Extension(env): Extension<Env>,
    mut request: Request,
) -> Result<HttpResponse, AuthError> {
    // As the manual advises, since the runtime would log one that is not ASCII.
    request.headers_mut().remove(COOKIE);
    let reply = async move {
        let stub = env.durable_object("CHECKERS")?.get_by_name("one")?;
        let response = stub.fetch_with_request(request.try_into()?).await?;
        response.try_into()
    };
    reply.await.map_err(unavailable)
}

#[durable_object]
pub struct Checker {
    state: State,
    env: Env,
}

impl DurableObject for Checker {
    fn new(state: State, env: Env) -> Self {
        Self { state, env }
    }

    async fn fetch(&self, _: worker::Request) -> Result<Response> {
        let pair = WebSocketPair::new()?;
        self.state.accept_web_socket(&pair.server);
        tracing::info!("the object has a socket");
        Response::from_websocket(pair.client)
    }

    async fn websocket_message(
        &self,
        socket: WebSocket,
        message: WebSocketIncomingMessage,
    ) -> Result<()> {
        let WebSocketIncomingMessage::String(token) = message else {
            return Ok(());
        };
        match verifier(&self.env)?.verify(&token).await {
            Ok(claims) => socket.send_with_str(claims.issuer_name()),
            Err(error) => socket.send_with_str(error.code()),
        }
    }
}

//! The runtime's calls about a socket.

use worker::{
    WebSocket,
    js_sys::JsString,
    wasm_bindgen::{JsCast, JsValue},
};

use super::{Message, Sockets, message::Incoming, seat::Ending};

/// A token must fit in a socket's attachment, beside the handshake.
const MAX_MESSAGE_BYTES: usize = 8000;

/// Gives a Durable Object's socket events to its [`Sockets`], which has an example.
///
/// `socket_events!(Room, sockets, relay)` names the object's type, its field that holds the `Sockets`, and
/// its method `async fn relay(&self, message: Message) -> worker::Result<()>`. That method is called for
/// each [`Message`], and the runtime logs an error that it returns.
///
/// Mark the type with `#[durable_object(fetch)]`, or with `#[durable_object(alarm)]` if it has an alarm.
/// Without an argument, that attribute binds the socket events too, and the build fails. Its own binding
/// copies a message of any size into WebAssembly, whose memory never shrinks.
#[macro_export]
macro_rules! socket_events {
    ($object:ident, $sockets:ident, $handler:ident) => {
        const _: () = {
            use ::worker::{js_sys, wasm_bindgen as bindgen, wasm_bindgen_futures as futures};
            use ::worker::{wasm_bindgen::prelude::*, web_sys::WebSocket};

            #[wasm_bindgen(wasm_bindgen = bindgen, wasm_bindgen_futures = futures, js_sys = js_sys)]
            impl $object {
                #[doc(hidden)]
                #[wasm_bindgen(js_name = webSocketMessage)]
                pub async fn __socket_message(
                    &self,
                    socket: WebSocket,
                    data: JsValue,
                ) -> ::std::result::Result<(), JsValue> {
                    // Without the wrapper, this does not build with `--panic-unwind`.
                    ::std::panic::AssertUnwindSafe(async move {
                        match self.$sockets.__receive(socket.into(), data).await {
                            Some(message) => self.$handler(message).await.map_err(JsValue::from),
                            None => Ok(()),
                        }
                    })
                    .await
                }

                #[doc(hidden)]
                #[wasm_bindgen(js_name = webSocketClose)]
                pub async fn __socket_close(&self, socket: WebSocket) {
                    self.$sockets.__hang_up(socket.into());
                }

                #[doc(hidden)]
                #[wasm_bindgen(js_name = webSocketError)]
                pub async fn __socket_error(&self, socket: WebSocket) {
                    self.$sockets.__hang_up(socket.into());
                }
            }
        };
    };
}

/// Only `socket_events!` calls these.
#[doc(hidden)]
impl Sockets {
    pub async fn __receive(&self, socket: WebSocket, data: JsValue) -> Option<Message> {
        let room = &self.0;
        let Some(seat) = room.find(&socket) else {
            // It is closed already, or it was a newcomer before a panic.
            Ending::UNAVAILABLE.send(&socket);
            return None;
        };
        let end = |ending| room.end(&seat, ending);
        let text = read(data).map_err(end).ok()?;
        if seat.token.get().is_none() {
            room.log_in(&seat, &text).await;
            return None;
        }
        let Some(incoming) = Incoming::new(room, &seat, text) else {
            end(Ending::TOO_MANY);
            return None;
        };
        let _turn = seat.turn.clone().lock_owned().await;
        let may_pass = || {
            room.start_rechecks();
            // The sender waits, so that it cannot have others closed by filling their outboxes.
            let is_blocked = room.members().iter().any(|seat| seat.has_full_outbox());
            seat.login().filter(|_| !is_blocked)
        };
        let login = room.wait_for(&seat, may_pass).await?;
        Some(Message {
            incoming,
            login,
            _turn,
        })
    }

    pub fn __hang_up(&self, socket: WebSocket) {
        Ending::NORMAL.send(&socket);
        if let Some(seat) = self.0.find(&socket) {
            self.0.end_if_gone(&seat);
        }
    }
}

fn read(data: JsValue) -> Result<String, Ending> {
    let text = data.dyn_ref::<JsString>().ok_or(Ending::NOT_TEXT)?;
    // This counts UTF-16 units, each of which takes at least one byte.
    let may_fit = text.length() as usize <= MAX_MESSAGE_BYTES;
    let text = may_fit.then(|| String::from(text));
    text.filter(|text| text.len() <= MAX_MESSAGE_BYTES)
        .ok_or(Ending::TOO_LARGE)
}

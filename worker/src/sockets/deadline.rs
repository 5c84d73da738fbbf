//! The end of a newcomer's time to log in.
//!
//! The runtime's timer calls the socket's own `close`, with no Rust in between, so it outlasts a panic. An
//! alarm would too, but it leaves billed storage behind, and an object has only one.

use std::time::Duration;

use worker::{
    Result, WebSocket,
    js_sys::{Array, Function, Reflect},
    wasm_bindgen::{self, prelude::*},
};

use super::{now, seat::Ending};

#[wasm_bindgen(wasm_bindgen = wasm_bindgen)]
extern "C" {
    #[wasm_bindgen(catch, js_name = setTimeout)]
    fn set_timeout(call: &JsValue, millis: f64) -> Result<JsValue, JsValue>;

    #[wasm_bindgen(js_name = clearTimeout)]
    fn clear_timeout(timer: &JsValue);
}

/// Dropping it leaves the timer running, since a drop can come from outside the object's context.
pub(super) struct Deadline {
    pub(super) at: Duration,
    timer: JsValue,
}

impl Deadline {
    pub(super) fn set(socket: &WebSocket, at: Duration, ending: Ending) -> Result<Self> {
        let socket: &JsValue = socket.as_ref().as_ref();
        let close = Reflect::get(socket, &"close".into())?;
        let bind: Function = Reflect::get(&close, &"bind".into())?.unchecked_into();
        let arguments = Array::of3(socket, &ending.code.into(), &ending.reason.into());
        let close = Reflect::apply(&bind, &close, &arguments)?;
        let timer = set_timeout(&close, at.saturating_sub(now()).as_millis() as f64)?;
        Ok(Self { at, timer })
    }

    pub(super) fn cancel(self) {
        clear_timeout(&self.timer);
    }
}

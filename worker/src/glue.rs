//! The functions of `glue.js`.

use worker::{
    Env,
    wasm_bindgen::{self, prelude::*},
    web_sys::{Request, Response},
};

#[wasm_bindgen(wasm_bindgen = wasm_bindgen, module = "/src/glue.js")]
extern "C" {
    #[wasm_bindgen(js_name = headOf)]
    pub(crate) fn head_of(request: &Request) -> String;

    #[wasm_bindgen(catch)]
    pub(crate) fn reply(status: u16, lines: &str, body: &[u8]) -> Result<Response, JsValue>;

    // Without `catch`, wasm-bindgen lists this file twice, and every build warns of that.
    #[wasm_bindgen(catch, js_name = bindingsOf)]
    pub(crate) fn bindings_of(env: &Env) -> Result<JsValue, JsValue>;

    #[wasm_bindgen(js_name = hasBindings)]
    pub(crate) fn has_bindings(env: &Env, bindings: &JsValue) -> bool;
}

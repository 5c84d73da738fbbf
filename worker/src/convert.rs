//! Requests from the runtime, and replies to it.

use std::{panic::AssertUnwindSafe, sync::LazyLock};

use axum::{
    body::{Body, HttpBody, to_bytes},
    extract::Request,
    http::{self, Extensions, StatusCode, Version, header::CONTENT_LENGTH},
    response::Response,
};
use worker::{
    AbortSignal, Cf, CfResponseProperties, EncodeBody, Result,
    wasm_bindgen::{self, prelude::*},
    web_sys,
    worker_sys::ext::RequestExt,
};

const SHORT_REPLY_BYTES: u64 = 64 * 1024;

/// This takes the place of `worker`'s conversion, which refuses a header that is not ASCII, such as
/// `cf-ipcity: Genève`.
pub(crate) fn from_runtime(request: &web_sys::Request) -> http::Result<Request> {
    let mut head = Request::builder()
        .method(&*request.method())
        .uri(request.url())
        .extension(AbortSignal::from(request.signal()));
    let mut lines = Vec::new();
    // Without the wrapper, this does not build with `--panic-unwind`.
    let mut slot = AssertUnwindSafe(&mut lines);
    let headers: Headers = request.headers().unchecked_into();
    headers.for_each(&mut move |value, name| slot.push((name, value)));
    for (name, value) in lines {
        head = head.header(name, value.into_bytes());
    }
    if let Some(cf) = request.cf() {
        let protocol = cf.unchecked_ref::<Properties>().http_protocol();
        let version = match protocol.as_string().as_deref() {
            Some("HTTP/1.0") => Version::HTTP_10,
            Some("HTTP/2") => Version::HTTP_2,
            Some("HTTP/3") => Version::HTTP_3,
            _ => Version::HTTP_11,
        };
        head = head.version(version).extension(Cf::from(cf));
    }
    let body = request.body().map(worker::Body::new);
    let mut request = head.body(body.map_or_else(Body::empty, Body::new))?;
    request.extensions_mut().extend(MANUAL_REDIRECTS.clone());
    Ok(request)
}

/// An incoming request that is passed on to `fetch` must not follow redirects. `worker` notes that in
/// an extension whose type is private, so this takes one from a request that `worker` has converted.
static MANUAL_REDIRECTS: LazyLock<Extensions> = LazyLock::new(|| {
    let options = web_sys::RequestInit::new();
    options.set_redirect(web_sys::RequestRedirect::Manual);
    let request = web_sys::Request::new_with_str_and_init("http://localhost/", &options);
    let request = worker::request_from_wasm(request.expect("the URL is valid"));
    let (mut head, _) = request.expect("it has no headers").into_parts();
    head.extensions.remove::<AbortSignal>();
    head.extensions
});

/// `worker` sends every body through a JavaScript stream, which takes longer than the rest of a
/// request. So a short body of known length goes as bytes, unless the reply has options for `worker`.
pub(crate) async fn to_runtime(response: Response) -> Result<web_sys::Response> {
    let is_short = matches!(response.size_hint().exact(), Some(1..=SHORT_REPLY_BYTES));
    let options = response.extensions();
    let has_options =
        options.get::<EncodeBody>().is_some() || options.get::<CfResponseProperties>().is_some();
    if !is_short || has_options {
        return worker::response_to_wasm(response);
    }
    let (mut head, body) = response.into_parts();
    let bytes = to_bytes(body, usize::MAX).await;
    let bytes = bytes.map_err(|error| format!("a reply's body failed: {error}"))?;
    let bytes = bytes[..].into();
    // The runtime is slow to read options, and this status needs none.
    let reply = if head.status == StatusCode::OK {
        web_sys::Response::new_with_opt_js_u8_array(Some(&bytes))?
    } else {
        let options = web_sys::ResponseInit::new();
        options.set_status(head.status.as_u16());
        web_sys::Response::new_with_opt_js_u8_array_and_init(Some(&bytes), &options)?
    };
    let headers: Headers = reply.headers().unchecked_into();
    // The runtime counts the bytes itself.
    head.headers.remove(CONTENT_LENGTH);
    for (name, value) in &head.headers {
        let value = str::from_utf8(value.as_bytes())?;
        headers.append(&to_js(name.as_str()), &to_js(value))?;
    }
    Ok(reply)
}

// These take fewer calls into the runtime than the bindings of `web_sys` and `worker` do.
#[wasm_bindgen(wasm_bindgen = wasm_bindgen)]
extern "C" {
    type Headers;

    #[wasm_bindgen(method, catch)]
    fn append(this: &Headers, name: &JsValue, value: &JsValue) -> Result<(), JsValue>;

    #[wasm_bindgen(method, js_name = forEach)]
    fn for_each(this: &Headers, visit: &mut dyn FnMut(String, String));

    type Properties;

    #[wasm_bindgen(method, getter = httpProtocol)]
    fn http_protocol(this: &Properties) -> JsValue;
}

/// Each text that goes to JavaScript costs a call into the runtime, so the usual ones go only once.
fn to_js(text: &str) -> JsValue {
    const USUAL: [&str; 8] = [
        "cache-control",
        "private",
        "vary",
        "Authorization",
        "Authorization, Cookie",
        "content-type",
        "application/json",
        "text/plain; charset=utf-8",
    ];
    static CONVERTED: LazyLock<[JsValue; 8]> = LazyLock::new(|| USUAL.map(JsValue::from));
    let place = USUAL.iter().position(|usual| *usual == text);
    place.map_or_else(|| text.into(), |place| CONVERTED[place].clone())
}

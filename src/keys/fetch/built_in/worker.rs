//! The built-in HTTP client on a Cloudflare Worker: the runtime's own `fetch`.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt as _, StreamBody, combinators::UnsyncBoxBody};
use js_sys::{Array, Uint8Array};
use send_wrapper::SendWrapper;
use tower_service::Service;
use wasm_bindgen::{JsCast as _, JsValue};
use web_sys::{
    AbortController, Headers, ReadableStreamDefaultReader, ReadableStreamReadResult, RequestCache,
    RequestInit, RequestRedirect,
};

use crate::{
    error::ConfigError,
    host,
    keys::fetch::{
        Progress,
        client::{BoxError, HttpClient},
    },
};

type Answer = Response<UnsyncBoxBody<Bytes, String>>;

// Each follows "timed out after 5s". The runtime does not tell the stages before the answer apart.
const SENDING: &str = "before the server's answer began";
const READING: &str = "while reading the server's answer";

const OLD_DATE: &str = "the fetch cannot bypass Cloudflare's cache; set compatibility_date to \
                        2024-11-11 or later";

pub(crate) struct NoRoots;

pub(crate) fn client(_: NoRoots, _fetch_timeout: Duration) -> HttpClient {
    HttpClient::new(Fetch)
}

pub(crate) fn read_root_certificates(pems: &[String]) -> Result<NoRoots, ConfigError> {
    let problem = "a Worker cannot choose its root certificates; give the key server a public \
                   certificate, or reach it through a binding with http_client";
    let error = || ConfigError::new("root_certificates", problem);
    pems.is_empty().then_some(NoRoots).ok_or_else(error)
}

#[derive(Clone)]
struct Fetch;

impl Service<Request<()>> for Fetch {
    type Response = Answer;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Answer, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<()>) -> Self::Future {
        Box::pin(SendWrapper::new(async move {
            let progress = Progress::of(&request);
            *progress.current() = Some(SENDING);
            let (response, connection) = send(&request).await.map_err(host::describe)?;
            *progress.current() = Some(READING);
            let head = head_of(&response).map_err(host::describe)?;
            let reader = response.body().map(|b| b.get_reader().unchecked_into());
            let body = stream::try_unfold((reader, connection), async |reading| {
                let chunk = next_chunk(reading.0.as_ref()).await;
                Ok(chunk.map_err(host::describe)?.map(|chunk| (chunk, reading)))
            });
            Ok(head.body(StreamBody::new(SendWrapper::new(body)).boxed_unsync())?)
        }))
    }
}

/// Ends the exchange when it is dropped, as it is at the time limit or the size limit.
struct Connection(AbortController);

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn send(request: &Request<()>) -> Result<(web_sys::Response, Connection), JsValue> {
    let (url, headers) = (request.uri().to_string(), Headers::new()?);
    for (name, value) in request.headers() {
        headers.append(name.as_str(), &String::from_utf8_lossy(value.as_bytes()))?;
    }
    let (options, connection) = (RequestInit::new(), Connection(AbortController::new()?));
    options.set_headers(&headers);
    options.set_redirect(RequestRedirect::Manual);
    options.set_signal(Some(&connection.0.signal()));
    // Any fault but the next option's shows here.
    web_sys::Request::new_with_str_and_init(&url, &options)?;
    // A zone's rule can make Cloudflare cache anything, and this is the only way past that cache.
    options.set_cache(RequestCache::NoStore);
    let outgoing = web_sys::Request::new_with_str_and_init(&url, &options).map_err(|_| OLD_DATE)?;
    let response = host::global().fetch_with_request(&outgoing).await?;
    Ok((response.unchecked_into(), connection))
}

fn head_of(response: &web_sys::Response) -> Result<http::response::Builder, JsValue> {
    let mut head = Response::builder().status(response.status());
    for pair in response.headers().entries() {
        let pair: Array = pair?.unchecked_into();
        let [name, value] = [0, 1].map(|at| pair.get(at).as_string().unwrap_or_default());
        // As bytes, since `http` takes only ASCII as text.
        head = head.header(name, value.into_bytes());
    }
    Ok(head)
}

async fn next_chunk(
    reader: Option<&ReadableStreamDefaultReader>,
) -> Result<Option<Frame<Bytes>>, JsValue> {
    let Some(reader) = reader else {
        return Ok(None);
    };
    let read: ReadableStreamReadResult = reader.read().await?.unchecked_into();
    let chunk = read.get_value().dyn_into::<Uint8Array>().ok();
    Ok(chunk.map(|bytes| Frame::data(bytes.to_vec().into())))
}

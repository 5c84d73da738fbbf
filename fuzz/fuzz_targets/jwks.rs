//! A key server's answer: its caching headers on the first line, and then its body.
#![no_main]

use std::{convert::Infallible, future::ready};

use http::{HeaderValue, Request, Response};
use tower_web3auth_fuzz::{assert_fit_for_a_log, builder, valid_token};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (header, body) = text.split_once('\n').unwrap_or(("", text));
    let mut response = Response::new(body.to_owned());
    if let Ok(value) = HeaderValue::from_str(header) {
        response
            .headers_mut()
            .insert("cache-control", value.clone());
        response.headers_mut().insert("age", value.clone());
        response
            .headers_mut()
            .insert("content-encoding", value.clone());
        response.headers_mut().insert("etag", value);
    }
    let client =
        tower::service_fn(move |_: Request<()>| ready(Ok::<_, Infallible>(response.clone())));
    let verifier = builder()
        .cache_bytes(0)
        .http_client(client)
        .build()
        .unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build();
    if let Err(error) = runtime.unwrap().block_on(verifier.verify(valid_token())) {
        assert_eq!(
            error.code() == "keys_unavailable",
            !verifier.status()[0].is_ready()
        );
        assert_fit_for_a_log(&error);
    }
});

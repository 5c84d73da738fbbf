//! Any text, as a token and in each place that may hold one. Only the one signed token passes.
#![no_main]

use std::{convert::Infallible, sync::LazyLock};

use http::{Request, Response};
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{AuthError, IdentityClaims, LoginCookie, TokenSource, Web3AuthLayer};
use tower_web3auth_fuzz::{assert_fit_for_a_log, at_once, valid_token, verifier};

static LAYER: LazyLock<Web3AuthLayer> = LazyLock::new(|| {
    Web3AuthLayer::from(verifier())
        .remove_token()
        .token_sources([
            TokenSource::authorization(),
            TokenSource::cookie("t"),
            LoginCookie::new().source(),
            TokenSource::query("t"),
            TokenSource::websocket_protocol("t="),
        ])
});
static GENUINE: LazyLock<String> = LazyLock::new(|| {
    serde_json::to_string(&at_once(verifier().verify(valid_token())).unwrap()).unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let after = |prefix: &str| [prefix.as_bytes(), data].concat();
    let requests = [
        Request::get("/").header("authorization", after("Bearer ")),
        Request::get("/")
            .header("cookie", after("t="))
            .header("content-type", data),
        Request::get("/").header("sec-websocket-protocol", after("t=")),
        Request::get("/")
            .header("cookie", after("__Host-web3auth="))
            .header("upgrade", "websocket")
            .header("origin", after("https://"))
            .header("host", data),
        Request::get("/").header("x-unread", data),
        Request::get(after("/?t=")).header("referer", after("/?t=")),
        Request::post("/")
            .header("cookie", format!("t={}", valid_token()))
            .header("origin", data)
            .header("referer", [data, valid_token().as_bytes(), data].concat()),
    ];
    let inner = |request: Request<()>| async move {
        let claims = request.extensions().get::<IdentityClaims>().unwrap();
        assert_eq!(serde_json::to_string(claims).unwrap(), *GENUINE);
        assert_eq!(request.uri().path(), "/");
        for value in request.headers().values() {
            assert!(!String::from_utf8_lossy(value.as_bytes()).contains(valid_token()));
        }
        Ok::<_, Infallible>(
            Response::builder()
                .header("cache-control", data)
                .header("vary", data)
                .body(())
                .unwrap_or_default(),
        )
    };
    for request in requests.into_iter().flat_map(|request| request.body(())) {
        let Ok(response) = at_once(LAYER.layer(service_fn(inner)).oneshot(request));
        if let Some(error) = response.extensions().get::<AuthError>() {
            assert_fit_for_a_log(error);
        }
        assert_eq!(response.headers().get_all("vary").iter().count(), 1);
    }
    drop(LAYER.clone().trust_origin(&String::from_utf8_lossy(data)));

    // From another origin, a good cookie counts unless `Upgrade` names WebSocket.
    let request = Request::get("/")
        .header("cookie", format!("__Host-web3auth={}", valid_token()))
        .header("sec-fetch-site", "same-site")
        .header("upgrade", "h2c")
        .header("upgrade", data);
    if let Ok(request) = request.body(()) {
        let Ok(response) = at_once(LAYER.layer(service_fn(inner)).oneshot(request));
        let upgrade = String::from_utf8_lossy(data).to_ascii_lowercase();
        assert_eq!(response.status() == 401, upgrade.contains("websocket"));
    }
});

//! The request that opens a socket.

use axum::{
    http::{self, StatusCode, header::UPGRADE, request::Parts},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use worker::{Method, Request, Result, Stub};

/// A socket's attachment holds 16,384 bytes. The token takes up to 8,000, and a character here may take two.
const MAX_BYTES: usize = 4000;
/// What the attachment spends on marking out one header.
const BYTES_AROUND_A_HEADER: usize = 10;

/// Passes a request for a WebSocket on to an object that holds [`Sockets`](crate::Sockets), and returns
/// its answer. Any other request gets 400.
///
/// The route needs no layers, since the token comes after the handshake. The object never sees `Cookie`
/// or `Authorization`, so a page that borrows a login cookie gains nothing.
///
/// ```no_run,standalone_crate
/// # use axum::{Extension, http::request::Parts, response::Response};
/// # use tower_web3auth::AuthError;
/// # use tower_web3auth_worker::{pass_handshake, unavailable};
/// #[worker::send]
/// async fn enter(Extension(env): Extension<worker::Env>, head: Parts) -> Result<Response, AuthError> {
///     let room = env.durable_object("ROOMS").and_then(|rooms| rooms.get_by_name("hall"));
///     pass_handshake(&room.map_err(unavailable)?, &head).await.map_err(unavailable)
/// }
/// ```
///
/// # Errors
///
/// If the object cannot be reached, or fails.
pub async fn pass_handshake(object: &Stub, head: &Parts) -> Result<Response> {
    let upgrade = head.headers.get(UPGRADE).map(|value| value.as_bytes());
    if !upgrade.is_some_and(|value| value.eq_ignore_ascii_case(b"websocket")) {
        return Ok((StatusCode::BAD_REQUEST, "open a WebSocket to this URL").into_response());
    }
    let mut request = Request::new(&head.uri.to_string(), Method::Get)?;
    let headers = request.headers_mut()?;
    for (name, value) in &head.headers {
        if !is_a_credential(name.as_str()) {
            headers.append(name.as_str(), &String::from_utf8_lossy(value.as_bytes()))?;
        }
    }
    Ok(object.fetch_with_request(request).await?.into())
}

fn is_a_credential(header: &str) -> bool {
    matches!(header, "authorization" | "cookie")
}

/// What the layers are shown at each check.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Handshake {
    url: String,
    headers: Vec<(String, String)>,
}

impl Handshake {
    /// `None` if it is too large to keep.
    pub(super) fn of(request: &Request) -> Option<Self> {
        let (url, headers) = (request.inner().url(), request.headers().entries());
        let headers = Vec::from_iter(headers.filter(|(name, _)| !is_a_credential(name)));
        let size = |(name, value): &(String, String)| name.len() + value.len();
        let bytes = headers.iter().map(size).sum::<usize>() + headers.len() * BYTES_AROUND_A_HEADER;
        (url.len() + bytes <= MAX_BYTES).then_some(Self { url, headers })
    }

    pub(super) fn head(&self) -> http::Result<Parts> {
        let mut head = http::Request::get(&self.url);
        for (name, value) in &self.headers {
            head = head.header(name, value.as_bytes());
        }
        Ok(head.body(())?.into_parts().0)
    }
}

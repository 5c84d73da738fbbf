//! The log, which names the account and never holds a header or a URL.

use std::time::Duration;

use axum::{extract::Request, http::Extensions, response::Response};
use tower_web3auth::{AuthError, IdentityClaims};
use tracing::{Span, field};

/// The span is made before the token is verified, so `note_account` fills the account in.
pub fn request_span(_: &Request) -> Span {
    tracing::info_span!("request", account = field::Empty)
}

pub async fn note_account(request: Request) -> Request {
    let account = request.extensions().get().and_then(IdentityClaims::account);
    Span::current().record("account", account.map(field::display));
    request
}

pub fn response(response: &Response, latency: Duration, _: &Span) {
    let status = response.status().as_u16();
    let refusal = response.extensions().get().map(AuthError::code);
    tracing::info!(status, refusal, ?latency, "answered");
}

pub fn socket_span(extensions: &Extensions) -> Span {
    let account = extensions.get().and_then(IdentityClaims::account);
    tracing::info_span!("request", account = account.map(field::display))
}

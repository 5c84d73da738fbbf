//! Every HTTP error as RFC 9457 problem details.

use axum::{
    extract::Request,
    http::{HeaderValue, header},
    middleware::Next,
    response::Response,
};
use serde_json::json;
use tower_web3auth::AuthError;

/// A refused gRPC call has status 200, and so stays as it is. So does the reply to a Connect call,
/// whose client reads the error from the body. Headers such as `WWW-Authenticate` always stay.
pub async fn restyle(request: Request, next: Next) -> Response {
    let is_connect = is_connect(&request);
    let mut response = next.run(request).await;
    let status = response.status();
    if is_connect || !(status.is_client_error() || status.is_server_error()) {
        return response;
    }
    let mut problem = json!({ "title": status.canonical_reason(), "status": status.as_u16() });
    if let Some(error) = response.extensions().get::<AuthError>() {
        problem["code"] = error.code().into();
        problem["detail"] = error.client_message().into();
    }
    let headers = response.headers_mut();
    let content_type = HeaderValue::from_static("application/problem+json");
    headers.insert(header::CONTENT_TYPE, content_type);
    headers.remove(header::CONTENT_LENGTH);
    response.map(|_| problem.to_string().into())
}

/// Connect's clients name the protocol's version in a header, or in the query of a `GET`.
fn is_connect(request: &Request) -> bool {
    let query = request.uri().query().unwrap_or_default();
    request.headers().contains_key("connect-protocol-version")
        || query.split('&').any(|pair| pair == "connect=v1")
}

//! Every HTTP error as RFC 9457 problem details.

use axum::{
    http::{HeaderValue, header},
    response::Response,
};
use serde_json::json;
use tower_web3auth::AuthError;

/// A refused gRPC call has status 200, and so stays as it is. Headers such as `WWW-Authenticate`
/// stay too.
pub async fn restyle(mut response: Response) -> Response {
    let status = response.status();
    if !status.is_client_error() && !status.is_server_error() {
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

//! Queries and mutations over HTTP.

use async_graphql::http::receive_json;
use async_graphql_axum::GraphQLResponse;
use axum::{
    body::Bytes,
    extract::{DefaultBodyLimit, State, rejection::BytesRejection},
    http::{StatusCode, request::Parts},
    routing::{MethodRouter, post},
};

use crate::{App, limits::LARGEST_REQUEST};

pub fn endpoint() -> MethodRouter<App> {
    post(execute).layer(DefaultBodyLimit::max(LARGEST_REQUEST))
}

/// This takes `Bytes`, which stops reading at the limit. `GraphQLRequest` would ignore the limit.
async fn execute(
    State(app): State<App>,
    head: Parts,
    body: Result<Bytes, BytesRejection>,
) -> Result<GraphQLResponse, (StatusCode, String)> {
    let refusal = |status| {
        let rule = format!("send one GraphQL request as JSON, in at most {LARGEST_REQUEST} bytes");
        (status, rule)
    };
    let body = body.map_err(|error| refusal(error.status()))?;
    let request = receive_json(&*body).await;
    let request = request.map_err(|_| refusal(StatusCode::BAD_REQUEST))?;
    Ok(app.schema.execute(request.data(head)).await.into())
}

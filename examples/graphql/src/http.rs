//! Queries and mutations over HTTP.

use std::{future::ready, time::Duration};

use async_graphql::http::receive_json;
use async_graphql_axum::GraphQLResponse;
use axum::{
    body::Body,
    extract::State,
    http::{StatusCode, request::Parts},
};
use futures_util::TryStreamExt as _;
use tokio::time::timeout;

use crate::{App, limits::LARGEST_REQUEST};

/// How long the rest of a refused body is discarded. If the connection closed at once, a client that
/// is still sending might see only that, and not the refusal.
const LINGER: Duration = Duration::from_secs(5);

type Refusal = (StatusCode, String);

/// This reads the body itself, because `GraphQLRequest` ignores Axum's limit on its size.
pub async fn execute(
    State(app): State<App>,
    head: Parts,
    body: Body,
) -> Result<GraphQLResponse, Refusal> {
    let request = receive_json(&*read(body).await?).await;
    let request = request.map_err(|_| refusal(StatusCode::BAD_REQUEST))?;
    Ok(app.schema.execute(request.data(head)).await.into())
}

async fn read(body: Body) -> Result<Vec<u8>, Refusal> {
    // If the login has ended meanwhile, the error names the refusal's code.
    let broken = |error: axum::Error| (StatusCode::BAD_REQUEST, error.to_string());
    let mut chunks = body.into_data_stream().map_err(broken);
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        if bytes.len() + chunk.len() > LARGEST_REQUEST {
            tokio::spawn(timeout(LINGER, chunks.try_for_each(|_| ready(Ok(())))));
            return Err(refusal(StatusCode::PAYLOAD_TOO_LARGE));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

fn refusal(status: StatusCode) -> Refusal {
    let rule = format!("send one GraphQL request as JSON, in at most {LARGEST_REQUEST} bytes");
    (status, rule)
}

//! A `graphql-ws` socket, which lasts as long as the login in its first message.

use std::{future::ready, time::Duration};

use async_graphql::{Data, http::ALL_WEBSOCKET_PROTOCOLS};
use async_graphql_axum::{GraphQLProtocol, GraphQLWebSocket};
use axum::{
    extract::{
        State,
        ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade},
    },
    http::request::Parts,
    response::Response,
};
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use serde_json::Value;
use tokio::time::timeout;
use tower_web3auth::AuthError;
use tracing::Instrument as _;

use crate::{App, limits::LARGEST_REQUEST, log};

/// How long a client has to send its first message, or to take our last.
const PATIENCE: Duration = Duration::from_secs(5);

pub async fn upgrade(
    State(app): State<App>,
    mut head: Parts,
    protocol: GraphQLProtocol,
    upgrade: WebSocketUpgrade,
) -> Response {
    // Anyone can open a socket, and the default would let them fill 64 MiB with it.
    let upgrade = upgrade
        .protocols(ALL_WEBSOCKET_PROTOCOLS)
        .max_frame_size(LARGEST_REQUEST)
        .max_message_size(LARGEST_REQUEST);
    upgrade.on_upgrade(async move |mut socket| {
        if let Err(why) = serve(&mut socket, &mut head, protocol, app).await {
            tracing::info!(parent: log::socket_span(&head.extensions), why = why.code(), "socket closed");
            // `graphql-ws` gives up after 4401, and tries again after 4503.
            let (code, reason) = (4000 + why.status().as_u16(), why.code().into());
            let farewell = Message::Close(Some(CloseFrame { code, reason }));
            let _ = timeout(PATIENCE, socket.send(farewell)).await;
        }
    })
}

async fn serve(
    socket: &mut WebSocket,
    head: &mut Parts,
    protocol: GraphQLProtocol,
    app: App,
) -> Result<(), AuthError> {
    let (sink, stream) = socket.split();
    let mut stream = stream.try_filter(|message| ready(matches!(message, Message::Text(_))));
    let first = match timeout(PATIENCE, stream.next()).await {
        Ok(Some(Ok(Message::Text(text)))) => text,
        _ => "".into(),
    };
    let init: Value = serde_json::from_str(&first).unwrap_or_default();
    let token = init["payload"]["token"].as_str().unwrap_or_default();
    app.auth.admit(token, head).await?;
    let claims = app.members.admit(&mut head.clone()).await?;

    let mut data = Data::default();
    data.insert(head.clone());
    // async-graphql needs to see the first message too.
    let stream = stream::iter([Ok(Message::Text(first))]).chain(stream);
    let graphql = GraphQLWebSocket::new_with_pair(sink, stream, app.schema, protocol);
    let graphql = graphql.with_data(data).serve();
    // The handshake passed no layer, so nothing else closes this socket when its login ends.
    tokio::select! {
        biased;
        why = claims.ended() => Err(why),
        () = graphql.instrument(log::socket_span(&head.extensions)) => Ok(()),
    }
}

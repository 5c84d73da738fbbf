//! What the gRPC page says of Tonic itself. `.ci/outside/grpc` builds and runs the page's program.

use futures_util::{StreamExt as _, stream};
use tokio::time::timeout;
use tonic::transport::{self, server::TcpIncoming};

use crate::{
    grpc::{
        self,
        service::{Address, client, room},
        start,
    },
    support::{web::*, *},
};

#[tokio::test]
async fn a_method_takes_a_clients_cancellation_for_a_clean_end() {
    let ((auth, signer), (room, mut reports)) = (offline_layer(), room::server());
    let mut builder = transport::Server::builder().layer(auth);
    let server = start!(builder.add_service(room));
    // The connection outlives the call, so that the server sees a cancellation and no hang-up.
    let channel = grpc::channel(&server).await;
    let mut client = client::logged_in(channel.clone(), &signer.valid()).unwrap();
    // The stream never ends, so only the cancellation can end the method's loop.
    let messages = stream::iter([Address { text: "one".into() }]).chain(stream::pending());
    let call = tokio::spawn(async move { client.check_all(messages).await });
    let mut report = async || timeout(MINUTE, reports.recv()).await.unwrap().unwrap();
    assert_eq!(report().await, "one");
    call.abort();
    assert_eq!(report().await, "end");
}

//! Over sockets, a ban stops what a client sends: to generated gRPC services, to Axum and to Hyper.

use std::convert::Infallible;

use axum::{Router, routing::post};
use bytes::Bytes;
use futures_util::{Stream, StreamExt as _, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt as _, StreamBody};
use hyper::body::Incoming;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tonic::{
    service::Routes,
    transport::{self, server::TcpIncoming},
};
use tower::{Layer as _, ServiceExt as _, service_fn};
use tower_web3auth::{EndRequestBodyLayer, RequestBody};

use super::*;
use crate::grpc::{
    self,
    service::{Address, client, room},
    start,
};

const FORBIDDEN: &str = "forbidden: this login may not make this request";

fn guard(db: &Database) -> ((Web3AuthLayer, AuthorizeLayer, EndRequestBodyLayer), String) {
    let ((auth, token), members) = (login(), db.members().recheck_every(SECOND / 20));
    ((auth, members, EndRequestBodyLayer::new()), token)
}

/// `item` for ever, with a `pause` after each. With none, as fast as the server takes them.
fn paced<T: Clone>(item: T, pause: Duration) -> impl Stream<Item = T> {
    let later = stream::repeat(item.clone()).then(move |item| async move {
        match pause {
            Duration::ZERO => tokio::task::coop::consume_budget().await,
            pause => sleep(pause).await,
        }
        item
    });
    stream::iter([item]).chain(later)
}

#[tokio::test]
async fn a_grpc_reader_gets_the_refusal_and_no_further_message() {
    for place in ["service", "server", "axum"] {
        for (is_two_way, pause) in [true, false].into_iter().flat_map(|is_two_way| {
            [Duration::ZERO, SECOND / 50, HOUR].map(|pause| (is_two_way, pause))
        }) {
            let (db, (room, mut reports)) = (Database::default(), room::server());
            let ((guard, token), mut builder) = (guard(&db), transport::Server::builder());
            let server = match place {
                "service" => start!(builder.add_service(guard.layer(room))),
                "server" => start!(builder.layer(guard).add_service(room)),
                _ => serve(Routes::new(room).into_axum_router().layer(guard)).await,
            };
            let mut client = client::logged_in(grpc::channel(&server).await, &token).unwrap();
            let messages = paced(
                Address {
                    text: "hello".repeat(1000),
                },
                pause,
            );
            let call = async {
                if is_two_way {
                    client
                        .check_each(messages)
                        .await?
                        .get_mut()
                        .message()
                        .await
                        .map(drop)
                } else {
                    client.check_all(messages).await.map(drop)
                }
            };
            let read = async {
                let first = reports.recv().await;
                db.set(Row::Banned);
                loop {
                    match reports.recv().await {
                        same if same == first => {}
                        last => break last.unwrap(),
                    }
                }
            };
            let both = tokio::time::timeout(MINUTE, async { tokio::join!(call, read) });
            let (outcome, last) = both.await.unwrap();
            let status = outcome.unwrap_err();
            assert_eq!(
                (status.code(), status.message()),
                (tonic::Code::PermissionDenied, FORBIDDEN)
            );
            assert_eq!(last, format!("PermissionDenied {FORBIDDEN}"));
        }
    }
}

#[tokio::test]
async fn calls_of_a_good_login_end_as_they_do_without_the_layer() {
    let (room, mut reports) = room::server();
    let (guard, token) = guard(&Database::default());
    let server = start!(transport::Server::builder().layer(guard).add_service(room));
    let mut client = client::logged_in(grpc::channel(&server).await, &token).unwrap();
    let hello = Address {
        text: "hello".into(),
    };
    assert_eq!(client.check(hello.clone()).await.unwrap().get_ref(), &hello);
    let total = client.check_all(paced(hello, SECOND / 10).take(2)).await;
    assert_eq!(total.unwrap().get_ref().count, 2);
    for expected in ["hello", "hello", "end"] {
        assert_eq!(reports.recv().await.unwrap(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_its_body_has_ended_leaves_the_error_in_its_response() {
    let db = Database::default();
    let (guard, token) = guard(&db);
    let app = Routes::new(room::server().0)
        .into_axum_router()
        .layer(guard);
    let ban = stream::once(async move {
        db.set(Row::Banned);
        std::future::pending::<Result<Bytes, Infallible>>().await
    });
    let request = grpc::raw_grpc(bearer(&token)).uri("/wallet.Wallets/CheckAll");
    let response = app.oneshot(request.body(axum::body::Body::from_stream(ban)).unwrap());
    let error = response
        .await
        .unwrap()
        .extensions_mut()
        .remove::<AuthError>();
    assert_eq!(error.unwrap().code(), "forbidden");
}

#[tokio::test]
async fn an_http_upload_fails_before_a_handler_can_store_it() {
    let hyper_handler = async |request: Request<RequestBody<Incoming>>| {
        let (status, text) = match request.into_body().collect().await {
            Ok(_) => (200, "stored".to_owned()),
            Err(error) => (400, error.to_string()),
        };
        Response::builder().status(status).body(text)
    };
    for (is_axum, is_http2) in [(true, false), (true, true), (false, false), (false, true)] {
        let db = Database::default();
        let (guard, token) = guard(&db);
        let server = if is_axum {
            let routes = Router::new().route("/", post(async |_: Bytes| "stored"));
            serve(routes.route_layer(guard)).await
        } else {
            serve(guard.layer(service_fn(hyper_handler))).await
        };
        let whole = server
            .send_body(bearer(&token).method("POST"), "whole")
            .await;
        assert_eq!(whole.body, "stored");

        let half =
            paced(Bytes::from("half"), HOUR).map(|data| Ok::<_, Infallible>(Frame::data(data)));
        let request = bearer(&token)
            .method("POST")
            .uri(format!("http://{}/", server.0));
        let client = Client::builder(TokioExecutor::new())
            .http2_only(is_http2)
            .build_http();
        let ban = async {
            until("the upload is let in", || db.queries().len() > 3).await;
            db.set(Row::Banned);
        };
        let upload = client.request(request.body(StreamBody::new(Box::pin(half))).unwrap());
        let (response, ()) = tokio::join!(tokio::time::timeout(MINUTE, upload), ban);
        let (head, body) = response.unwrap().unwrap().into_parts();
        assert_eq!(head.status, 400);
        let text = body.collect().await.unwrap().to_bytes();
        assert_says(String::from_utf8_lossy(&text), FORBIDDEN);
    }
}

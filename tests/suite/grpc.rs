//! Tonic servers behind the layer. Tonic's client reports a bare 401 as UNAUTHENTICATED too, so
//! refusals are checked on the raw headers.

#[path = "../tonic/mod.rs"]
pub mod service;

use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http::{Version, request::Builder};
use http_body::Frame;
use http_body_util::StreamBody;
use serde_json::json;
use service::{Address, wallets_server};
use tonic::{
    Code, Request,
    client::Grpc,
    service::Routes,
    transport::{self, Channel, server::TcpIncoming},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_prost::ProstCodec;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};
use tonic_web::GrpcWebLayer;
use tower::{Layer as _, ServiceExt as _};
use tower_web3auth::{Issuer, Web3AuthLayer};

use crate::{
    support::{web::*, *},
    wallets::{EVM, SOLANA},
};

pub const CHECK: &str = "/wallet.Wallets/Check";
pub const EMPTY_MESSAGE: &str = "\0\0\0\0\0";

macro_rules! start {
    ($router:expr) => {{
        let (listener, address) = listen().await;
        tokio::spawn($router.serve_with_incoming(TcpIncoming::from(listener)));
        Server(address)
    }};
}
pub(crate) use start;

pub async fn channel(server: &Server) -> Channel {
    let endpoint = Channel::from_shared(format!("http://{}", server.0)).unwrap();
    endpoint.connect().await.unwrap()
}

pub async fn client(server: &Server) -> Grpc<Channel> {
    let mut client = Grpc::new(channel(server).await);
    client.ready().await.unwrap();
    client
}

pub fn authorized<T>(message: T, token: &str) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

pub fn raw(request: Builder, content_type: &str) -> Builder {
    request
        .method("POST")
        .uri(CHECK)
        .header("content-type", content_type)
}

pub fn raw_grpc(request: Builder) -> Builder {
    raw(request, "application/grpc")
        .version(Version::HTTP_2)
        .header("te", "trailers")
}

#[track_caller]
pub fn assert_trailers_only(reply: &Reply, content_type: &str, status: &str, code: &str) {
    assert_eq!(reply.status, 200);
    assert_eq!(reply.header("content-type"), Some(content_type));
    assert_eq!(reply.header("grpc-status"), Some(status));
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    let message = reply.header("grpc-message").unwrap();
    assert!(
        message.starts_with(&format!("{code}:%20")) && !message.contains(' '),
        "{message}"
    );
    assert!(
        reply.ended_with_headers && reply.body.is_empty() && reply.trailers.is_none(),
        "{reply:?}"
    );
}

#[tokio::test]
async fn a_guarded_server_refuses_with_trailers_only() {
    let signer = Signer::new("k");
    let verifier = fetching(&KeyServer::serving(&[&signer]).url())
        .jwks_url(Issuer::Unified, KeyServer::serving(&[]).url());
    let layer = Web3AuthLayer::from(verifier.build().unwrap()).policy(|c, _| c.name().is_none());
    let server = start!(
        transport::Server::builder()
            .layer(layer)
            .add_service(wallets_server())
    );
    let with = |changes| bearer(&signer.token(changes));
    for (request, status, code) in [
        (get("/"), "16", "missing_token"),
        (
            bearer("a").header("authorization", "Bearer b"),
            "16",
            "ambiguous_token",
        ),
        (with(json!({ "exp": 1 })), "16", "expired_token"),
        (with(json!({ "name": "banned" })), "7", "forbidden"),
        (with(json!({ "iss": UNIFIED })), "14", "keys_unavailable"),
    ] {
        let reply = server.send_body(raw_grpc(request), EMPTY_MESSAGE).await;
        assert_trailers_only(&reply, "application/grpc", status, code);
    }
    let request = raw_grpc(with(json!({ "wallets": [{ "address": EVM }] })));
    let reply = server.send_body(request, EMPTY_MESSAGE).await;
    assert_says(&reply.body, EVM);
    assert_eq!(reply.trailers.unwrap()["grpc-status"], "0");
}

#[tokio::test]
async fn the_reply_has_the_requests_kind_of_content_type_and_none_of_its_text() {
    let server = serve_mirror(offline_layer().0).await;
    for (sent, expected) in [
        ("application/grpc+proto", "application/grpc+proto"),
        ("Application/GRPC; charset=utf-8", "application/grpc"),
        ("application/grpc+<script>", "application/grpc"),
        ("application/grpc-web", "application/grpc-web"),
        ("application/grpc-web+proto", "application/grpc-web+proto"),
        ("application/grpc-web+json", "application/grpc-web+json"),
        ("application/grpc-web-text", "application/grpc-web-text"),
        (
            "application/grpc-web-text+proto",
            "application/grpc-web-text+proto",
        ),
    ] {
        for version in [Version::HTTP_11, Version::HTTP_2] {
            let reply = server.send(raw(get("/"), sent).version(version)).await;
            assert_trailers_only(&reply, expected, "16", "missing_token");
        }
    }
    assert_eq!(
        server.send(raw(get("/"), "application/grpcx")).await.status,
        401
    );
}

#[tokio::test]
async fn only_a_post_can_be_refused_with_status_200() {
    let server = serve_mirror(offline_layer().0).await;
    for method in ["GET", "HEAD", "DELETE", "OPTIONS"] {
        let request = raw(get("/"), "application/grpc-web").method(method);
        assert_eq!(server.send(request).await.status, 401, "{method}");
    }
}

#[tokio::test]
async fn a_call_dressed_as_a_preflight_does_not_run() {
    let health = tonic_health::server::health_reporter().1;
    let guarded = offline_layer().0.allow_preflight().layer(health);
    let server = start!(transport::Server::builder().add_service(guarded));
    let request = Builder::new()
        .method("OPTIONS")
        .uri(format!("http://{}/grpc.health.v1.Health/Check", server.0))
        .header("origin", "https://app.test")
        .header("access-control-request-method", "POST");
    // A stream, so that no `Content-Length` gives the body away.
    let message = Frame::data(Bytes::from_static(EMPTY_MESSAGE.as_bytes()));
    let body = StreamBody::new(stream::iter([Ok::<_, tonic::Status>(message)]));
    let request = request.body(tonic::body::Body::new(body)).unwrap();
    assert_eq!(
        channel(&server)
            .await
            .oneshot(request)
            .await
            .unwrap()
            .status(),
        401
    );
}

#[tokio::test]
async fn grpc_web_works_with_the_layer_on_either_side_of_its_translation() {
    const WEB: &str = "application/grpc-web+proto";
    let (layer, signer) = offline_layer();
    let base = || transport::Server::builder().accept_http1(true);
    let outside = start!(
        base()
            .layer(layer.clone())
            .layer(GrpcWebLayer::new())
            .add_service(wallets_server())
    );
    let inside = start!(
        base()
            .layer(GrpcWebLayer::new())
            .layer(layer)
            .add_service(wallets_server())
    );
    let token = signer.token(json!({ "wallets": [{ "address": EVM }] }));
    for server in [outside, inside] {
        let refused = server.send_body(raw(get("/"), WEB), EMPTY_MESSAGE).await;
        assert_eq!(
            (refused.status.as_u16(), refused.header("content-type")),
            (200, Some(WEB))
        );
        assert_eq!(
            (refused.header("grpc-status"), &*refused.body),
            (Some("16"), "")
        );
        let accepted = server
            .send_body(raw(bearer(&token), WEB), EMPTY_MESSAGE)
            .await;
        assert_says(&accepted.body, EVM);
        assert_says(&accepted.body, "grpc-status:0");
    }
}

#[tokio::test]
async fn one_service_is_guarded_while_health_and_reflection_stay_open() {
    let reflection = tonic_reflection::server::Builder::configure()
        .build_v1()
        .unwrap();
    let routes = Routes::new(offline_layer().0.layer(wallets_server()))
        .add_service(tonic_health::server::health_reporter().1)
        .add_service(reflection);
    let server = start!(transport::Server::builder().add_routes(routes));

    for path in [CHECK, "/wallet.Wallets/CheckEach"] {
        let reply = server
            .send_body(raw_grpc(get("/")).uri(path), EMPTY_MESSAGE)
            .await;
        assert_trailers_only(&reply, "application/grpc", "16", "missing_token");
    }
    let mut health = HealthClient::new(channel(&server).await);
    assert_eq!(
        health
            .check(HealthCheckRequest::default())
            .await
            .unwrap()
            .get_ref()
            .status,
        1
    );
    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut reflection = ServerReflectionClient::new(channel(&server).await);
    let mut replies = reflection
        .server_reflection_info(stream::iter([list]))
        .await
        .unwrap();
    assert_says(
        format!("{:?}", replies.get_mut().message().await),
        "ServerReflection",
    );
}

async fn check(server: &Server, request: Request<Address>) -> Result<String, (Code, String)> {
    let codec = ProstCodec::<Address, Address>::default();
    match client(server)
        .await
        .unary(request, CHECK.parse().unwrap(), codec)
        .await
    {
        Ok(response) => Ok(response.into_inner().text),
        Err(status) => Err((
            status.code(),
            status.message().split(':').next().unwrap().to_owned(),
        )),
    }
}

#[tokio::test]
async fn handlers_get_the_claims_and_return_errors_as_statuses() {
    let (layer, signer) = offline_layer();
    let token = signer.token(json!({ "wallets": [{ "address": EVM }] }));
    let guarded = start!(
        transport::Server::builder()
            .layer(layer.optional())
            .add_service(wallets_server())
    );
    let unguarded = start!(transport::Server::builder().add_service(wallets_server()));
    let ask = |text: &str| authorized(Address { text: text.into() }, &token);
    for (server, request, expected) in [
        (&guarded, ask(&EVM.to_lowercase()), Ok(EVM)),
        (
            &guarded,
            ask(SOLANA),
            Err((Code::PermissionDenied, "wallet_not_owned")),
        ),
        (
            &guarded,
            ask("x"),
            Err((Code::InvalidArgument, "malformed_wallet")),
        ),
        (
            &guarded,
            Request::new(Address::default()),
            Err((Code::Unauthenticated, "missing_token")),
        ),
        (&unguarded, ask(EVM), Err((Code::Internal, "missing_layer"))),
    ] {
        let expected = expected
            .map(String::from)
            .map_err(|(code, name)| (code, name.to_owned()));
        assert_eq!(check(server, request).await, expected);
    }
}

#[tokio::test]
async fn a_two_way_stream_flows_message_by_message() {
    let signer = Signer::new("k");
    let layer = Web3AuthLayer::from(StubClient::serving(&[&signer]).builder().build().unwrap());
    let server = start!(
        transport::Server::builder()
            .layer(layer)
            .add_service(wallets_server())
    );
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    let messages = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(|text| Address { text });
    let request = authorized(
        messages,
        &signer.token(json!({ "wallets": [{ "address": EVM }] })),
    );
    let (path, codec) = (
        "/wallet.Wallets/CheckEach".parse().unwrap(),
        ProstCodec::<_, Address>::default(),
    );
    let mut replies = client(&server)
        .await
        .streaming(request, path, codec)
        .await
        .unwrap()
        .into_inner();
    for _ in 0..3 {
        sender.send(EVM.to_lowercase()).await.unwrap();
        assert_eq!(replies.message().await.unwrap().unwrap().text, EVM);
    }
    sender.send(SOLANA.to_owned()).await.unwrap();
    assert_eq!(
        replies.message().await.unwrap_err().code(),
        Code::PermissionDenied
    );
}

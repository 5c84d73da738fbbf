//! Real servers behind the layer, and a raw client for them.

use std::{convert::Infallible, net::SocketAddr};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode, Version, request::Builder};
use http_body::Body;
use http_body_util::BodyExt as _;
use hyper::{body::Incoming, client::conn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
    service::TowerToHyperService,
};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tower::{BoxError, Layer as _, Service, service_fn};
use tower_web3auth::{IdentityClaims, Web3AuthLayer};

use super::{Signer, offline};

/// A layer with a fixed key, and the signer that it trusts.
pub fn offline_layer() -> (Web3AuthLayer, Signer) {
    let signer = Signer::new("k");
    (offline(&signer).build().unwrap().into(), signer)
}

pub async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Serves HTTP/1 and HTTP/2 with plain Hyper.
pub async fn serve<S, B>(service: S) -> Server
where
    S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        loop {
            let stream = TokioIo::new(listener.accept().await.unwrap().0);
            let service = TowerToHyperService::new(service.clone());
            tokio::spawn(async move {
                let server = auto::Builder::new(TokioExecutor::new());
                server.serve_connection_with_upgrades(stream, service).await
            });
        }
    });
    Server(address)
}

/// Serves, behind `layer`, a service that reports what it saw.
pub async fn serve_mirror(layer: Web3AuthLayer) -> Server {
    serve(layer.layer(service_fn(mirror))).await
}

pub async fn mirror<B>(request: Request<B>) -> Result<Response<String>, Infallible> {
    let mut seen = json!({
        "uri": request.uri().path_and_query().map(|target| target.as_str()),
        "claims": request.extensions().get::<IdentityClaims>(),
        "debug": format!("{:?} {:?}", request.headers(), request.extensions()),
    });
    for name in request.headers().keys() {
        let values = request.headers().get_all(name).iter();
        seen["headers"][name.as_str()] = values
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect();
    }
    Ok(Response::new(seen.to_string()))
}

pub fn get(target: &str) -> Builder {
    Request::get(target)
}

pub fn bearer(token: &str) -> Builder {
    get("/").header("authorization", format!("Bearer {token}"))
}

pub struct Server(pub SocketAddr);

impl Server {
    pub async fn send(&self, request: Builder) -> Reply {
        self.send_body(request, "").await
    }

    pub async fn send_body(&self, request: Builder, body: &str) -> Reply {
        self.try_send(request, body).await.unwrap()
    }

    pub async fn try_send(&self, request: Builder, body: &str) -> hyper::Result<Reply> {
        let mut request = request.body(body.to_owned()).unwrap();
        let stream = TokioIo::new(TcpStream::connect(self.0).await.unwrap());
        let response = if request.version() == Version::HTTP_2 {
            *request.uri_mut() = format!("http://{}{}", self.0, request.uri())
                .parse()
                .unwrap();
            let handshake = conn::http2::handshake(TokioExecutor::new(), stream);
            let (mut sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await
        } else {
            request
                .headers_mut()
                .insert("host", "localhost".parse().unwrap());
            let (mut sender, connection) = conn::http1::handshake(stream).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await
        };
        let (head, body) = response?.into_parts();
        let ended_with_headers = body.is_end_stream();
        let body = body.collect().await?;
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            ended_with_headers,
            trailers: body.trailers().cloned(),
            body: String::from_utf8_lossy(&body.to_bytes()).into_owned(),
        })
    }

    pub async fn code(&self, request: Builder) -> String {
        self.send(request).await.code()
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub ended_with_headers: bool,
    pub trailers: Option<HeaderMap>,
    pub body: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// `ok`, or the refusal's code.
    pub fn code(&self) -> String {
        match self.status {
            StatusCode::OK => "ok".to_owned(),
            _ => self.json()["error"].as_str().unwrap().to_owned(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

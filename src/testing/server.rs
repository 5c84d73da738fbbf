//! Serves the local issuer's key sets on loopback.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use http::{Request, Response, StatusCode, header};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, runtime, task::AbortHandle};

use super::keyring::{KeyFamily, Keyring};
use crate::issuer::Issuer;

const IDENTITY_PATH: &str = "/jwks";
const WALLET_PATH: &str = "/external/jwks";

pub(super) struct KeyServer {
    address: SocketAddr,
    task: AbortHandle,
}

impl KeyServer {
    pub(super) fn start(keyring: Arc<Keyring>) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener)?
        };
        let serving = runtime.spawn(serve(listener, keyring));
        let task = serving.abort_handle();
        std::thread::Builder::new()
            .name("web3auth-local-issuer".into())
            .spawn(move || drop(runtime.block_on(serving)))?;
        Ok(Self { address, task })
    }

    pub(super) fn url(&self, issuer: Issuer) -> String {
        let path = match issuer.into() {
            KeyFamily::Identity => IDENTITY_PATH,
            KeyFamily::Wallet => WALLET_PATH,
        };
        format!("http://{}{path}", self.address)
    }
}

impl Drop for KeyServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn serve(listener: TcpListener, keyring: Arc<Keyring>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely, which passes.
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        let keyring = Arc::clone(&keyring);
        let service = service_fn(move |request| std::future::ready(answer(&request, &keyring)));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

fn answer(request: &Request<Incoming>, keyring: &Keyring) -> http::Result<Response<String>> {
    let response = Response::builder();
    let family = match request.uri().path() {
        IDENTITY_PATH => KeyFamily::Identity,
        WALLET_PATH => KeyFamily::Wallet,
        _ => return response.status(StatusCode::NOT_FOUND).body(String::new()),
    };
    let response = response.header(header::CONTENT_TYPE, "application/json");
    response.body(keyring.jwks(family))
}

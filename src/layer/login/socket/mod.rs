//! Puts an upgraded connection, such as a WebSocket, under its login.
//!
//! A handler gets its connection from the `OnUpgrade` among the request's extensions, and only Hyper
//! can make one of those. So Hyper serves a handshake in memory, over a wrapper of the real
//! connection, and the handler is given the `OnUpgrade` of that handshake.

mod connection;
mod frames;
mod wrapper;

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering, mpsc},
    task::{Context, Waker},
};

use connection::Socket;
use http::{Extensions, Method, Request, Response, StatusCode, header, request::Parts};
use hyper::{
    server::conn::http1,
    service::service_fn,
    upgrade::{self, OnUpgrade},
};
use wrapper::Wrapper;

use super::{Hold, Watch};
use crate::{host, telemetry};

/// An upgrade that waits for its handler's response.
pub(in crate::layer) struct Handshake {
    /// Waits for the real connection, and then hands its wrapper to the handler.
    in_memory: Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>,
    socket: Arc<Socket>,
    hold: Hold,
    is_connect: bool,
}

impl Handshake {
    #[inline]
    pub(in crate::layer) fn intercept(head: &mut Parts, hold: &Hold) -> Option<Box<Self>> {
        head.extensions.get::<OnUpgrade>()?;
        if hold.0.is_upgrade_watched.swap(true, Ordering::Relaxed) {
            return None;
        }
        Self::begin(head.extensions.remove()?, head, hold)
    }

    /// If this fails, the request is left without an upgrade.
    #[cold]
    fn begin(real: OnUpgrade, head: &mut Parts, hold: &Hold) -> Option<Box<Self>> {
        if host::runtime_id().is_none() {
            telemetry::upgrade_without_runtime();
            return None;
        }
        let is_websocket = head.headers.contains_key(header::SEC_WEBSOCKET_VERSION);
        let socket = Socket::new(Arc::clone(&hold.0), is_websocket);
        let wrapper = Wrapper::new(Arc::clone(&socket), is_websocket);
        let ((sender, ours), opening) = (mpsc::channel(), Arc::clone(&socket));
        let service = service_fn(move |request: Request<_>| {
            let _ = sender.send(upgrade::on(request));
            let (real, socket) = (real.clone(), Arc::clone(&opening));
            async move {
                socket.open(real.await?);
                let mut response = Response::new(String::new());
                *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
                Ok::<_, hyper::Error>(response)
            }
        });
        let in_memory = http1::Builder::new().serve_connection(wrapper, service);
        let mut in_memory = Box::pin(in_memory.with_upgrades());
        // Hyper reads the request and calls the service at once.
        let _ = in_memory
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()));
        head.extensions.insert::<OnUpgrade>(ours.try_recv().ok()?);
        Some(Box::new(Self {
            in_memory,
            socket,
            hold: hold.clone(),
            is_connect: head.method == Method::CONNECT,
        }))
    }

    /// Starts the socket's task, if a response with this status accepts the upgrade.
    pub(in crate::layer) fn finish(self, status: StatusCode) {
        let is_accepted =
            status == StatusCode::SWITCHING_PROTOCOLS || self.is_connect && status.is_success();
        if is_accepted && host::runtime_id().is_some() {
            host::spawn(async move {
                let watch = Watch::new(self.hold, None);
                if self.in_memory.await.is_ok() {
                    self.socket.close_with_login(watch).await;
                }
            });
        }
    }
}

/// For a copy of a request's extensions, which must not keep the connection open.
pub(super) fn detach(extensions: &mut Extensions) {
    if let Some(upgrade) = extensions.get_mut::<OnUpgrade>() {
        *upgrade = upgrade::on(Request::new(()));
    }
}

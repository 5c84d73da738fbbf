//! The built-in HTTP client on a server: hyper over rustls, through a proxy if the environment names one.

mod advice;
mod proxy;
mod roots;
mod stage;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response, uri::Scheme};
use http_body_util::Empty;
use hyper_rustls::HttpsConnector;
use hyper_util::{
    client::legacy::{
        Client,
        connect::{Connect, HttpConnector, dns::GaiResolver},
    },
    rt::TokioExecutor,
};
use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject as _},
};

use self::proxy::Proxy;
use crate::{
    error::ConfigError,
    keys::fetch::{
        Progress,
        client::{BoxError, HttpClient, exchange},
    },
};

pub(crate) fn client(extra_roots: RootCertStore, fetch_timeout: Duration) -> HttpClient {
    let transport = Arc::new(Transport {
        extra_roots,
        fetch_timeout,
        proxy: Proxy::from_env(),
        last_good_tls: Mutex::default(),
    });
    HttpClient::from_fn(move |request| Box::pin(Arc::clone(&transport).send(request)))
}

pub(crate) fn read_root_certificates(pems: &[String]) -> Result<RootCertStore, ConfigError> {
    let error = |problem: String| ConfigError::new("root_certificates", problem);
    let mut roots = RootCertStore::empty();
    for pem in pems {
        let before = roots.len();
        for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
            let certificate =
                certificate.map_err(|_| error("the PEM text is cut short or damaged".into()))?;
            roots
                .add(certificate)
                .map_err(|cause| error(cause.to_string()))?;
        }
        if roots.len() == before {
            return Err(error("the text holds no PEM certificate".into()));
        }
    }
    Ok(roots)
}

struct Transport {
    extra_roots: RootCertStore,
    fetch_timeout: Duration,
    proxy: Proxy,
    /// Dropped when a fetch gets no answer, so that roots that are installed later are found.
    last_good_tls: Mutex<Option<Arc<ClientConfig>>>,
}

impl Transport {
    async fn send(self: Arc<Self>, request: Request<()>) -> Result<Response<Bytes>, BoxError> {
        let progress = Progress::of(&request);
        let tcp = |lookup, connecting| {
            let mut tcp =
                HttpConnector::new_with_resolver(progress.stage(lookup, GaiResolver::new()));
            // hyper shares this out among a host's addresses, so that a dead one cannot use it up.
            tcp.set_connect_timeout(Some(self.fetch_timeout));
            tcp.enforce_http(false);
            progress.stage(connecting, tcp)
        };
        let direct = tcp(stage::LOOKUP, stage::CONNECTING);
        if request.uri().scheme() != Some(&Scheme::HTTPS) {
            let response = send_over(direct, request, &progress).await;
            return response.map_err(advice::over_http);
        }
        *progress.current() = Some(stage::ROOTS);
        let last_good = self.last_good_tls().clone();
        let (tls, unread_roots) = match last_good {
            Some(tls) => (tls, None),
            None => self.read_tls().await?,
        };
        let to_proxy = tcp(stage::PROXY_LOOKUP, stage::PROXY_CONNECTING);
        let to_proxy = HttpsConnector::from((to_proxy, Arc::clone(&tls)));
        let response = match self.proxy.tunnel_for(request.uri(), to_proxy)? {
            Some(tunnel) => {
                let tunnel = progress.stage(stage::TUNNEL, tunnel);
                let https = HttpsConnector::from((tunnel, Arc::clone(&tls)));
                send_over(progress.stage(stage::HANDSHAKE, https), request, &progress).await
            }
            None => {
                let https = HttpsConnector::from((direct, Arc::clone(&tls)));
                send_over(progress.stage(stage::HANDSHAKE, https), request, &progress).await
            }
        };
        *self.last_good_tls() = response.is_ok().then_some(tls);
        response.map_err(|error| advice::over_https(error, unread_roots))
    }

    fn last_good_tls(&self) -> MutexGuard<'_, Option<Arc<ClientConfig>>> {
        self.last_good_tls
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads the system's roots here, since `build` does no I/O. If some cannot be read, it also
    /// returns why.
    async fn read_tls(&self) -> Result<(Arc<ClientConfig>, Option<String>), BoxError> {
        let extra_roots = self.extra_roots.clone();
        let reading = tokio::task::spawn_blocking(|| roots::with_systems(extra_roots));
        let (roots, unread) = reading.await??;
        let provider = provider().ok_or("no TLS provider is enabled")?;
        let config = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok((Arc::new(config), unread))
    }
}

/// Fetches are minutes apart, and a pooled connection would be tied to one runtime, so each fetch
/// has a connection of its own, which closes with it.
async fn send_over<C>(
    connector: C,
    request: Request<()>,
    progress: &Progress,
) -> Result<Response<Bytes>, BoxError>
where
    C: Connect + Clone + Send + Sync + 'static,
{
    *progress.current() = Some(stage::ANSWER);
    let client: Client<C, Empty<Bytes>> = Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(0)
        .build(connector);
    exchange(client, request).await
}

/// Named explicitly: the process default belongs to the host, and panics if both are compiled in.
fn provider() -> Option<CryptoProvider> {
    #[cfg(feature = "aws-lc-rs")]
    return Some(rustls::crypto::aws_lc_rs::default_provider());
    #[cfg(all(feature = "ring", not(feature = "aws-lc-rs")))]
    #[allow(
        deprecated,
        reason = "for its lack of post-quantum key exchange, which the docs state"
    )]
    return Some(rustls::crypto::ring::default_provider());
    #[cfg(not(any(feature = "aws-lc-rs", feature = "ring")))]
    return None;
}

//! Adds what to change to the errors of hyper and rustls, whose own text is passed on.

use std::{error::Error, io, iter};

use http::Uri;
use hyper_util::client::legacy::{self, connect::HttpConnector, connect::proxy::Tunnel};
use rustls::{CertificateError::UnknownIssuer, InvalidMessage::InvalidContentType};
use tower_service::Service;

use crate::keys::fetch::client::{BoxError, chain_of_causes};

/// hyper-util does not export it by name, so its cases can be told only from its text.
type TunnelError = <Tunnel<HttpConnector> as Service<Uri>>::Error;

/// A server that speaks TLS answers plain HTTP with an alert, or just hangs up.
pub(super) fn over_http(error: BoxError) -> BoxError {
    if find::<legacy::Error>(&error).is_none_or(legacy::Error::is_connect) {
        return error;
    }
    let advice =
        "the key server gave no HTTP answer; if it speaks TLS, its URL must start with https://";
    advise(advice, &error)
}

pub(super) fn over_https(error: BoxError, unread_roots: Option<String>) -> BoxError {
    let is_proxys = find::<TunnelError>(&error).is_some();
    let advice = match (find::<rustls::Error>(&error), unread_roots) {
        (Some(rustls::Error::InvalidMessage(InvalidContentType)), _) if is_proxys => {
            "the proxy in HTTPS_PROXY does not speak TLS; start its URL with http://"
        }
        (Some(rustls::Error::InvalidMessage(InvalidContentType)), _) => {
            "the key server does not speak TLS, though its URL starts with https://"
        }
        (Some(rustls::Error::InvalidCertificate(UnknownIssuer)), Some(why)) => {
            &format!("some of the system's root certificates were not read: {why}")
        }
        _ if is_proxys => {
            "the proxy in HTTPS_PROXY could not be used; check its URL's scheme and credentials, and \
             allow the key server there, or list it in NO_PROXY, as keys.example.com or \
             .example.com, with no *, scheme or port"
        }
        _ => return error,
    };
    advise(advice, &error)
}

fn advise(advice: &str, error: &BoxError) -> BoxError {
    format!("{advice} ({})", chain_of_causes(&**error)).into()
}

/// The first `T` among `error` and its causes.
pub(super) fn find<T: Error + 'static>(error: &BoxError) -> Option<&T> {
    let first: &(dyn Error + 'static) = &**error;
    let mut causes = iter::successors(Some(first), |&error| match error.downcast_ref() {
        // Its `source` skips the error that it wraps.
        Some(error) => io::Error::get_ref(error).map(|inner| inner as _),
        None => error.source(),
    });
    causes.find_map(|error| error.downcast_ref())
}

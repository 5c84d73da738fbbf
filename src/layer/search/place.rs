//! The places in which a token may be, and the form that it has in each.

use std::{fmt, sync::Arc};

use http::{HeaderName, HeaderValue, header, request::Parts};
use percent_encoding::percent_decode;

/// Browsers let only this very host set such a cookie, and only over a secure connection.
pub(super) const LOGIN_COOKIE: &str = "__Host-web3auth";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Place {
    Authorization,
    Header(HeaderName),
    Cookie(Box<str>),
    LoginCookie,
    Query(Box<str>),
    WebSocketProtocol(Box<str>),
    Custom(Finder),
}

static AUTHORIZATION: HeaderName = header::AUTHORIZATION;
static COOKIE: HeaderName = header::COOKIE;
static SEC_WEBSOCKET_PROTOCOL: HeaderName = header::SEC_WEBSOCKET_PROTOCOL;

impl Place {
    pub(crate) fn header(&self) -> Option<&HeaderName> {
        match self {
            Self::Authorization => Some(&AUTHORIZATION),
            Self::Header(name) => Some(name),
            Self::Cookie(_) | Self::LoginCookie => Some(&COOKIE),
            Self::WebSocketProtocol(_) => Some(&SEC_WEBSOCKET_PROTOCOL),
            Self::Query(_) | Self::Custom(_) => None,
        }
    }

    pub(super) fn is_cookie(&self) -> bool {
        matches!(self, Self::Cookie(_) | Self::LoginCookie)
    }

    /// What joins the items of a header that is a list.
    pub(super) fn separator(&self) -> Option<u8> {
        match self {
            Self::Cookie(_) | Self::LoginCookie => Some(b';'),
            Self::WebSocketProtocol(_) => Some(b','),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn for_each_item<'a>(
        &self,
        value: &'a HeaderValue,
        mut visit: impl FnMut(&'a [u8]),
    ) {
        let value = value.as_bytes();
        match self.separator() {
            None => visit(value.trim_ascii()),
            Some(separator) => value
                .split(|&byte| byte == separator)
                .for_each(|item| visit(item.trim_ascii())),
        }
    }

    #[inline]
    pub(super) fn token_in<'a>(&self, item: &'a [u8]) -> Option<&'a [u8]> {
        match self {
            Self::Authorization => bearer_token(item),
            Self::Header(_) => Some(bearer_token(item).unwrap_or(item)),
            Self::Cookie(name) => cookie_value(item, name),
            Self::LoginCookie => cookie_value(item, LOGIN_COOKIE),
            Self::WebSocketProtocol(prefix) => item.strip_prefix(prefix.as_bytes()),
            Self::Query(_) | Self::Custom(_) => None,
        }
    }
}

pub(crate) fn bearer_token(credentials: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = credentials.split_at_checked("Bearer".len())?;
    let scheme_ends = matches!(rest, [] | [b' ' | b'\t', ..]);
    // Nearly every client writes it so, and an exact comparison is several times as fast.
    let is_bearer = scheme == b"Bearer" || scheme.eq_ignore_ascii_case(b"Bearer");
    (scheme_ends && is_bearer).then(|| rest.trim_ascii_start())
}

pub(super) fn parameter_value<'a>(pair: &'a str, name: &str) -> Option<&'a str> {
    let (key, value) = pair.split_once('=')?;
    percent_decode(key.as_bytes())
        .eq(name.bytes())
        .then_some(value)
}

fn cookie_value<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    match pair.strip_prefix(name.as_bytes())? {
        [b'=', b'"', value @ .., b'"'] | [b'=', value @ ..] => Some(value),
        _ => None,
    }
}

#[derive(Clone)]
pub(crate) struct Finder(pub(super) Arc<FindToken>);

type FindToken = dyn Fn(&mut Parts) -> Option<String> + Send + Sync;

impl PartialEq for Finder {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Finder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

//! Finds the token in a request, and takes it out.

use std::{borrow::Cow, fmt, sync::Arc};

use http::{HeaderMap, HeaderName, HeaderValue, Uri, header, request::Parts};
use percent_encoding::percent_decode;

use crate::{
    error::{Cause, Mistake},
    token::mistakes,
};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum SourceKind {
    Authorization,
    Header(HeaderName),
    Cookie(Box<str>),
    Query(Box<str>),
    WebSocketProtocol(Box<str>),
    Custom(Finder),
}

/// The request's one token, which may be in several places. Marks every header that may hold it as sensitive.
pub(super) fn find_token<'a>(
    sources: &[SourceKind],
    request: &'a mut Parts,
) -> Result<Option<Cow<'a, [u8]>>, Cause> {
    let (mut found, mut is_ambiguous) = (None::<Cow<'a, [u8]>>, false);
    let mut offer = |token: Cow<'a, [u8]>| match &found {
        _ if token.is_empty() => {}
        None => found = Some(token),
        Some(first) => is_ambiguous |= *first != token && unfold(first) != unfold(&token),
    };
    for source in sources {
        if let SourceKind::Custom(Finder(find)) = source {
            offer(find(request).unwrap_or_default().into_bytes().into());
        }
    }
    for source in sources {
        if let SourceKind::Query(name) = source {
            let pairs = request.uri.query().unwrap_or_default().split('&');
            let values = pairs.filter_map(|pair| parameter_value(pair, name));
            values.for_each(|value| offer(percent_decode(value.as_bytes()).into()));
        }
    }
    for (name, value) in &mut request.headers {
        let mut here = sources
            .iter()
            .filter(|source| source.header() == Some(name))
            .peekable();
        if here.peek().is_some() {
            value.set_sensitive(true);
        }
        for source in here {
            source.for_each_item(value, |item| {
                offer(source.token_in(item).unwrap_or_default().into())
            });
        }
    }
    if is_ambiguous {
        return Err(Cause::AmbiguousToken);
    }
    Ok(found)
}

/// The one token in `text`, or `None` if it has several.
///
/// A proxy may fold two headers into `Bearer a, Bearer b`. That never verifies, so a good token is
/// not searched for it.
pub(super) fn unfold(text: &[u8]) -> Option<&[u8]> {
    let mut items = text.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    let first = items.next().unwrap_or_default();
    let repeats_first = |item| bearer_token(item).unwrap_or(item) == first;
    if !first.is_empty() && items.clone().all(repeats_first) {
        return Some(first);
    }
    (!items.any(|item| bearer_token(item).is_some())).then_some(text)
}

/// Why [`find_token`] found none.
pub(super) fn explain_absence(sources: &[SourceKind], request: &Parts) -> Cause {
    let mut values = request.headers.get_all(header::AUTHORIZATION).iter();
    if sources.contains(&SourceKind::Authorization)
        && values.any(|value| mistakes::holds_a_token(value.as_bytes()))
    {
        return Cause::Mistake(Mistake::NoBearer);
    }
    Cause::MissingToken
}

static AUTHORIZATION: HeaderName = header::AUTHORIZATION;
static COOKIE: HeaderName = header::COOKIE;
static SEC_WEBSOCKET_PROTOCOL: HeaderName = header::SEC_WEBSOCKET_PROTOCOL;

impl SourceKind {
    pub(super) fn remove_token(&self, request: &mut Parts) {
        let Self::Query(name) = self else {
            return self.remove_from_headers(&mut request.headers);
        };
        remove_parameter(&mut request.uri, name);
        #[cfg(feature = "axum")]
        if let Some(original) = request.extensions.get_mut::<axum::extract::OriginalUri>() {
            remove_parameter(&mut original.0, name);
        }
    }

    fn header(&self) -> Option<&HeaderName> {
        match self {
            Self::Authorization => Some(&AUTHORIZATION),
            Self::Header(name) => Some(name),
            Self::Cookie(_) => Some(&COOKIE),
            Self::WebSocketProtocol(_) => Some(&SEC_WEBSOCKET_PROTOCOL),
            Self::Query(_) | Self::Custom(_) => None,
        }
    }

    /// What joins the items of a header that is a list.
    fn separator(&self) -> Option<u8> {
        match self {
            Self::Cookie(_) => Some(b';'),
            Self::WebSocketProtocol(_) => Some(b','),
            _ => None,
        }
    }

    fn for_each_item<'a>(&self, value: &'a HeaderValue, mut visit: impl FnMut(&'a [u8])) {
        let value = value.as_bytes();
        match self.separator() {
            None => visit(value.trim_ascii()),
            Some(separator) => value
                .split(|&byte| byte == separator)
                .for_each(|item| visit(item.trim_ascii())),
        }
    }

    fn token_in<'a>(&self, item: &'a [u8]) -> Option<&'a [u8]> {
        match self {
            Self::Authorization => bearer_token(item),
            Self::Header(_) => Some(bearer_token(item).unwrap_or(item)),
            Self::Cookie(name) => match item.strip_prefix(name.as_bytes())? {
                [b'=', b'"', value @ .., b'"'] | [b'=', value @ ..] => Some(value),
                _ => None,
            },
            Self::WebSocketProtocol(prefix) => item.strip_prefix(prefix.as_bytes()),
            Self::Query(_) | Self::Custom(_) => None,
        }
    }

    /// Other cookies, subprotocols and schemes stay.
    fn remove_from_headers(&self, headers: &mut HeaderMap) {
        let Some(name) = self.header() else { return };
        let joint = [self.separator().unwrap_or(b','), b' '];
        let without_token = |value: &HeaderValue| {
            let mut kept = Vec::new();
            self.for_each_item(value, |item| kept.push(item));
            kept.retain(|item| self.token_in(item).is_none());
            let mut value = HeaderValue::from_bytes(&kept.join(&joint[..])).ok()?;
            value.set_sensitive(true);
            (!value.is_empty()).then_some(value)
        };
        let values = headers.get_all(name).iter();
        let kept: Vec<HeaderValue> = values.filter_map(without_token).collect();
        headers.remove(name);
        for value in kept {
            // Cannot fail for want of room: no more is put back than was taken out.
            let _ = headers.try_append(name, value);
        }
    }
}

fn bearer_token(credentials: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = credentials.split_at_checked("Bearer".len())?;
    let scheme_ends = matches!(rest, [] | [b' ' | b'\t', ..]);
    (scheme_ends && scheme.eq_ignore_ascii_case(b"Bearer")).then(|| rest.trim_ascii_start())
}

fn parameter_value<'a>(pair: &'a str, name: &str) -> Option<&'a str> {
    let (key, value) = pair.split_once('=')?;
    percent_decode(key.as_bytes())
        .eq(name.bytes())
        .then_some(value)
}

fn remove_parameter(uri: &mut Uri, name: &str) {
    let Some(query) = uri.query() else { return };
    let pairs = query.split('&');
    let kept: Vec<&str> = pairs
        .filter(|p| parameter_value(p, name).is_none())
        .collect();
    let mark = if kept.is_empty() { "" } else { "?" };
    let target = format!("{}{mark}{}", uri.path(), kept.join("&"));
    let mut parts = std::mem::take(uri).into_parts();
    // Part of a valid URI is valid. Were it not, the default, `/`, holds no token either.
    parts.path_and_query = target.parse().ok();
    *uri = Uri::from_parts(parts).unwrap_or_default();
}

#[derive(Clone)]
pub(super) struct Finder(pub(super) Arc<FindToken>);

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

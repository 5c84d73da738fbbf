//! Keeps caches from serving one caller's reply to another.

use http::{
    HeaderMap, HeaderValue,
    header::{CACHE_CONTROL, Entry, VARY},
};

use super::search::Place;

/// What one layer's replies must tell caches.
#[derive(Clone)]
pub(super) enum Caching {
    /// The usual sources have constant values, which no two threads need to share.
    Authorization,
    AuthorizationAndCookie,
    /// The names of the headers that may hold the token, and whether it may be in any other too.
    Other(Box<(String, bool)>),
}

impl Caching {
    pub(super) fn of(places: &[Place]) -> Self {
        let mut names: Vec<&str> = places
            .iter()
            .filter_map(|p| Some(p.header()?.as_str()))
            .collect();
        names.sort_unstable();
        names.dedup();
        let is_anywhere = places.iter().any(|place| matches!(place, Place::Custom(_)));
        match (&names[..], is_anywhere) {
            (["authorization"], false) => Self::Authorization,
            (["authorization", "cookie"], false) => Self::AuthorizationAndCookie,
            _ => Self::Other(Box::new((names.join(", "), is_anywhere))),
        }
    }

    /// Shared caches with a default lifetime store even a reply to `Authorization`.
    #[inline]
    pub(super) fn mark(&self, headers: &mut HeaderMap) {
        let is_shared = match headers.try_entry(CACHE_CONTROL) {
            Ok(Entry::Vacant(entry)) => {
                drop(entry.try_insert(const { HeaderValue::from_static("private") }));
                false
            }
            _ => make_private(headers),
        };
        self.vary(headers, is_shared);
    }

    /// A browser's own cache stores private replies too, and outlives a login.
    #[inline]
    pub(super) fn vary(&self, headers: &mut HeaderMap, is_shared: bool) {
        let names = match self {
            Self::Authorization => const { HeaderValue::from_static("Authorization") },
            Self::AuthorizationAndCookie => {
                const { HeaderValue::from_static("Authorization, Cookie") }
            }
            Self::Other(other) => {
                let anything = if other.1 && !is_shared { "*" } else { "" };
                return add_to_vary(headers, format!("{},{anything}", other.0).as_bytes());
            }
        };
        match headers.try_entry(VARY) {
            Ok(Entry::Vacant(entry)) => drop(entry.try_insert(names)),
            _ => add_to_vary(headers, names.as_bytes()),
        }
    }
}

/// Leaves one line, since some caches heed only the last.
fn add_to_vary(headers: &mut HeaderMap, ours: &[u8]) {
    let lines = headers.get_all(VARY).iter().map(HeaderValue::as_bytes);
    let mut names: Vec<&[u8]> = Vec::new();
    for name in lines
        .chain([ours])
        .flat_map(|line| line.split(|&byte| byte == b','))
    {
        let name = name.trim_ascii();
        if !name.is_empty() && !names.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            names.push(name);
        }
    }
    // Some caches know `*` only when it stands alone.
    if names.contains(&&b"*"[..]) {
        names = vec![b"*"];
    }
    if let Ok(line) = HeaderValue::from_bytes(&names.join(&b", "[..]))
        && !line.is_empty()
    {
        drop(headers.try_insert(VARY, line));
    }
}

/// Does nothing if the handler has decided who may store the reply. Returns whether anyone may.
fn make_private(headers: &mut HeaderMap) -> bool {
    let lines = headers.get_all(CACHE_CONTROL).iter();
    let mut lines: Vec<&[u8]> = lines.map(HeaderValue::as_bytes).collect();
    let unquoted = lines
        .iter()
        .flat_map(|line| line.split(|&byte| byte == b'"').step_by(2));
    let mut directives = unquoted.flat_map(|text| text.split(|&byte| byte == b','));
    // `private="name"` covers only that header.
    let decision = |directive: &[u8]| match &directive.trim_ascii().to_ascii_lowercase()[..] {
        b"private" | b"no-store" => Some(false),
        other => (other == b"public" || other.starts_with(b"s-maxage=")).then_some(true),
    };
    if let Some(is_shared) = directives.find_map(decision) {
        return is_shared;
    }
    lines.insert(0, b"private");
    if let Ok(value) = HeaderValue::from_bytes(&lines.join(&b", "[..])) {
        drop(headers.try_insert(CACHE_CONTROL, value));
    }
    false
}

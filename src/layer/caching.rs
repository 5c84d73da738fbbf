//! Keeps caches from serving the reply to one user's cookie to another user.

use http::{HeaderMap, HeaderValue, header};

use super::search::Place;

/// What a reply must tell caches.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Caching {
    /// Another cookie, or none, could have changed the reply.
    pub(super) varies_on_cookie: bool,
    /// The login cookie let the request in.
    pub(super) is_private: bool,
}

impl Caching {
    /// The login cookie has a say only if the other places held no token.
    #[inline]
    pub(super) fn of(places: &[Place], found_no_other: bool) -> Self {
        let has_a_say = |place: &Place| match place {
            Place::LoginCookie => found_no_other,
            place => matches!(place, Place::Cookie(_)),
        };
        Self {
            varies_on_cookie: places.iter().any(has_a_say),
            is_private: false,
        }
    }

    pub(super) fn mark(self, headers: &mut HeaderMap) {
        if self.varies_on_cookie {
            vary_on_cookie(headers);
        }
        if self.is_private {
            mark_private(headers);
        }
    }
}

/// A browser's own cache stores private replies too, and outlives a login.
fn vary_on_cookie(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::VARY).iter();
    let names = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let covers_it = |name: &[u8]| name == b"*" || name.eq_ignore_ascii_case(b"cookie");
    if !names.map(<[u8]>::trim_ascii).any(covers_it) {
        headers.append(header::VARY, HeaderValue::from_static("Cookie"));
    }
}

/// Shared caches leave replies to `Authorization` alone by themselves, but not replies to a cookie.
fn mark_private(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::CACHE_CONTROL).iter();
    let mut lines: Vec<&[u8]> = lines.map(HeaderValue::as_bytes).collect();
    let unquoted = lines
        .iter()
        .flat_map(|line| line.split(|&byte| byte == b'"').step_by(2));
    let mut directives = unquoted.flat_map(|text| text.split(|&byte| byte == b','));
    let decides = |directive: &[u8]| {
        let directive = directive.trim_ascii().to_ascii_lowercase();
        // `private="name"` covers only that header.
        matches!(&directive[..], b"public" | b"private" | b"no-store")
            || directive.starts_with(b"s-maxage=")
    };
    if directives.any(decides) {
        return;
    }
    lines.insert(0, b"private");
    if let Ok(value) = HeaderValue::from_bytes(&lines.join(&b", "[..])) {
        headers.insert(header::CACHE_CONTROL, value);
    }
}

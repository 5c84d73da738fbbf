//! Finds the token in a request.

mod absence;
mod cookie;
mod origin;
mod place;
mod removal;
mod source;

use std::borrow::Cow;

pub use cookie::LoginCookie;
use http::{header, request::Parts};
pub(super) use origin::{foreign_origin, parse_origin};
use percent_encoding::percent_decode;
use place::{Finder, parameter_value};
pub(super) use place::{Place, bearer_token};
use removal::TakenFromQuery;
pub(super) use removal::{remove_token, take_out_of_urls};
pub use source::TokenSource;

use crate::error::{Cause, Excerpt};

/// The request's one token, which may be in several places, apart from the login cookie. Marks
/// every header that may hold it as sensitive.
pub(super) fn find_token<'a>(
    places: &[Place],
    reads_cookies: bool,
    request: &'a mut Parts,
) -> Result<Option<Cow<'a, [u8]>>, Cause> {
    let mut found = Found::default();
    for place in places {
        if let Place::Custom(Finder(find)) = place {
            found.add(find(request).unwrap_or_default().into_bytes());
        }
    }
    for place in places {
        if let Place::Query(name) = place {
            let taken = request
                .extensions
                .get()
                .map(|TakenFromQuery(pairs)| &**pairs);
            let pairs = request
                .uri
                .query()
                .into_iter()
                .chain(taken)
                .flat_map(|q| q.split('&'));
            let values = pairs.filter_map(|pair| parameter_value(pair, name));
            values.for_each(|value| found.add(percent_decode(value.as_bytes())));
        }
    }
    for (name, value) in &mut request.headers {
        let mut here = places
            .iter()
            .filter(|place| place.header() == Some(name))
            .peekable();
        if here.peek().is_some() {
            value.set_sensitive(true);
        }
        let is_read = |place: &&Place| match place {
            Place::Cookie(_) => reads_cookies,
            place => !matches!(place, Place::LoginCookie),
        };
        for place in here.filter(is_read) {
            place.for_each_item(value, |item| {
                found.add(place.token_in(item).unwrap_or_default())
            });
        }
    }
    found.into_token()
}

/// For a request in which [`find_token`] found none: the token in the login cookie, or why there is
/// none. `foreign` is the origin that sent the request, if its cookies must not be read.
pub(super) fn find_last_resort<'a>(
    places: &[Place],
    foreign: Option<Excerpt>,
    request: &'a Parts,
) -> Result<Cow<'a, [u8]>, Cause> {
    let mut found = Found::default();
    for place in places.iter().filter(|place| place.is_cookie()) {
        for value in request.headers.get_all(header::COOKIE) {
            place.for_each_item(value, |item| {
                found.add(place.token_in(item).unwrap_or_default())
            });
        }
    }
    if let Some(origin) = foreign.filter(|_| found.first.is_some()) {
        return Err(Cause::ForeignOrigin { origin });
    }
    let token = found.into_token()?;
    token.ok_or_else(|| absence::explain_absence(places, request))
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

#[derive(Default)]
struct Found<'a> {
    first: Option<Cow<'a, [u8]>>,
    is_ambiguous: bool,
}

impl<'a> Found<'a> {
    fn add(&mut self, token: impl Into<Cow<'a, [u8]>>) {
        let token = token.into();
        match &self.first {
            _ if token.is_empty() => {}
            None => self.first = Some(token),
            Some(first) => self.is_ambiguous |= *first != token && unfold(first) != unfold(&token),
        }
    }

    fn into_token(self) -> Result<Option<Cow<'a, [u8]>>, Cause> {
        if self.is_ambiguous {
            return Err(Cause::AmbiguousToken);
        }
        Ok(self.first)
    }
}

//! Takes the token out of a request, and nothing else.

use http::{HeaderMap, HeaderValue, Uri, header::REFERER, request::Parts};
use percent_encoding::percent_decode;

use super::place::{Place, parameter_value};
use crate::token::mistakes::holds_a_token;

/// Stands for a copy of the token. A gap would join the text around it into something new.
const STAND_IN: &str = "removed";
/// A real payload or signature is longer.
const SHORTEST_PART: usize = 64;

/// The parameters that a layer has taken out of the query, for any layer further in that reads them.
#[derive(Clone)]
pub(super) struct TakenFromQuery(pub(super) String);

/// A URL cannot be marked sensitive, so every log further in would show its token.
#[inline]
pub(in crate::layer) fn take_out_of_urls(places: &[Place], request: &mut Parts) {
    for place in places {
        if let Place::Query(name) = place {
            take_parameter(name, request);
        }
    }
}

fn take_parameter(name: &str, request: &mut Parts) {
    let pairs = request.uri.query().unwrap_or_default().split('&');
    for pair in pairs.filter(|pair| parameter_value(pair, name).is_some()) {
        let taken = request
            .extensions
            .get_or_insert(TakenFromQuery(String::new()));
        taken.0.extend(["&", pair]);
    }
    change_urls(request, |url| without_parameter(url, name));
    for (_, value) in request
        .headers
        .iter_mut()
        .filter(|(name, _)| *name == REFERER)
    {
        change_value(value, |url| without_parameter(url, name));
    }
}

/// Removes whatever `places` hold, and every copy of that or of the `verified` token.
pub(in crate::layer) fn remove_token(
    places: &[Place],
    verified: Option<&[u8]>,
    request: &mut Parts,
) {
    let mut tokens: Vec<Vec<u8>> = verified.into_iter().map(Vec::from).collect();
    for place in places {
        for value in place
            .header()
            .into_iter()
            .flat_map(|name| request.headers.get_all(name))
        {
            place.for_each_item(value, |item| {
                tokens.extend(place.token_in(item).map(Vec::from))
            });
        }
        place.remove_from_headers(&mut request.headers);
    }
    if let Some(TakenFromQuery(pairs)) = request.extensions.remove() {
        let values = pairs.split('&').filter_map(|pair| pair.split_once('='));
        tokens.extend(values.map(|(_, value)| percent_decode(value.as_bytes()).collect()));
    }
    // A guest's may be any text, with which it must not be able to change other headers.
    tokens.retain(|token| holds_a_token(token));
    tokens.dedup();
    // One for each place, so that a request with thousands cannot make this slow.
    for token in tokens.iter().take(places.len() + 1) {
        change_urls(request, |url| without_copies(url, token));
        for value in request.headers.values_mut() {
            change_value(value, |text| without_copies(text, token));
        }
    }
}

impl Place {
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

/// `None` if `url` has no such parameter.
fn without_parameter(url: &[u8], name: &str) -> Option<Vec<u8>> {
    let url = String::from_utf8_lossy(url);
    let (start, query) = url.split_once('?')?;
    let is_token = |pair: &&str| parameter_value(pair, name).is_some();
    let (taken, kept): (Vec<&str>, Vec<&str>) = query.split('&').partition(is_token);
    let mark = if kept.is_empty() { "" } else { "?" };
    (!taken.is_empty()).then(|| format!("{start}{mark}{}", kept.join("&")).into())
}

/// `None` if `text` has no copy. The payload and the signature are sought apart too, since a URL may
/// escape the dots between them.
fn without_copies(text: &[u8], token: &[u8]) -> Option<Vec<u8>> {
    let token = str::from_utf8(token).ok()?;
    let mut cleaned = String::from_utf8_lossy(text);
    let mut has_copy = false;
    for part in [token].into_iter().chain(token.rsplit('.').take(2)) {
        if part.len() >= SHORTEST_PART && cleaned.contains(part) {
            (cleaned, has_copy) = (cleaned.replace(part, STAND_IN).into(), true);
        }
    }
    has_copy.then(|| cleaned.into_owned().into())
}

fn change_value(value: &mut HeaderValue, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    if let Some(changed) = change(value.as_bytes()) {
        let is_sensitive = value.is_sensitive();
        *value = changed.try_into().unwrap_or(HeaderValue::from_static(""));
        value.set_sensitive(is_sensitive);
    }
}

fn change_urls(request: &mut Parts, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    let change = |uri: &mut Uri| {
        if let Some(changed) = uri
            .path_and_query()
            .and_then(|t| change(t.as_str().as_bytes()))
        {
            let mut parts = std::mem::take(uri).into_parts();
            // Part of a valid URI is valid. Were it not, the default, `/`, holds no token either.
            parts.path_and_query = changed.try_into().ok();
            *uri = Uri::from_parts(parts).unwrap_or_default();
        }
    };
    change(&mut request.uri);
    #[cfg(feature = "axum")]
    if let Some(original) = request.extensions.get_mut::<axum::extract::OriginalUri>() {
        change(&mut original.0);
    }
}

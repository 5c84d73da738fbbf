//! Takes the token out of a request, and nothing else.

use http::{HeaderMap, HeaderValue, Uri, request::Parts};

use super::place::{Place, parameter_value};

impl Place {
    pub(crate) fn remove_token(&self, request: &mut Parts) {
        let Self::Query(name) = self else {
            return self.remove_from_headers(&mut request.headers);
        };
        remove_parameter(&mut request.uri, name);
        #[cfg(feature = "axum")]
        if let Some(original) = request.extensions.get_mut::<axum::extract::OriginalUri>() {
            remove_parameter(&mut original.0, name);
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

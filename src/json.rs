//! Reads chosen members of a JSON object and leaves the rest unparsed.
//!
//! Skipping a value takes no recursion, so nesting costs no stack, and one unreadable member
//! cannot spoil its neighbours.

use std::{borrow::Cow, fmt, ops::Range};

use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::value::RawValue;

/// The members of `object` called `names`, in that order. `None` if it is not one JSON object.
pub(crate) fn members<'a, const N: usize>(
    object: &'a str,
    names: [&str; N],
) -> Option<[Member<'a>; N]> {
    let mut members = [Member::default(); N];
    let keep_if_named = |name: &str, json| {
        if let Some(index) = names.iter().position(|wanted| *wanted == name) {
            members[index].repeated = members[index].json.replace(json).is_some();
        }
    };
    let mut deserializer = serde_json::Deserializer::from_str(object);
    deserializer
        .deserialize_map(EachMember(keep_if_named))
        .ok()?;
    deserializer.end().ok()?;
    Some(members)
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Member<'a> {
    /// The value's JSON text. Of several, the last, as RFC 7519 section 4 asks.
    pub(crate) json: Option<&'a str>,
    pub(crate) repeated: bool,
}

impl<'a> Member<'a> {
    pub(crate) fn string(self) -> Option<Cow<'a, str>> {
        string(self.json?)
    }
}

/// The text of a JSON value that has been read as valid, if it is a string.
pub(crate) fn string(json: &str) -> Option<Cow<'_, str>> {
    let text = json.strip_prefix('"')?.strip_suffix('"')?;
    if text.contains('\\') {
        serde_json::from_str(json).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(text))
    }
}

/// The JSON text of each item, if `json` is an array.
pub(crate) fn items(json: &str) -> Option<impl Iterator<Item = &str>> {
    let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    Some(items.into_iter().map(RawValue::get))
}

/// Where in `document` a value is that [`members`] or [`items`] took from it.
pub(crate) fn span(document: &str, value: &str) -> Option<Range<u16>> {
    let start = value
        .as_ptr()
        .addr()
        .checked_sub(document.as_ptr().addr())?;
    let end = Some(start + value.len()).filter(|&end| end <= document.len())?;
    Some(start.try_into().ok()?..end.try_into().ok()?)
}

struct EachMember<F>(F);

impl<'a, F: FnMut(&str, &'a str)> Visitor<'a> for EachMember<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<(), M::Error> {
        while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            if let Some(name) = string(name.get()) {
                self.0(&name, value.get());
            }
        }
        Ok(())
    }
}

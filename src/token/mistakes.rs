//! Names what a client did to a token. Only text that has been refused comes here.

use crate::error::{Cause, Mistake};

/// What JavaScript writes into a header when the token is not there yet, or is not a string.
const PLACEHOLDERS: [&str; 4] = ["undefined", "null", "[object Promise]", "[object Object]"];

/// `{"` and a letter in base64, which is how a JWT's header and payload begin.
const JSON_START: &[u8] = b"eyJ";

/// The mistake that keeps `text` from parsing, if it is a known one.
#[cold]
pub(super) fn explain(text: &[u8]) -> Option<Cause> {
    if let Some(word) = PLACEHOLDERS.iter().find(|word| word.as_bytes() == text) {
        return Some(Cause::Placeholder(word));
    }
    let starts = |prefixes: &[&str]| {
        let start = |prefix: &&str| text.get(..prefix.len());
        let mut prefixes = prefixes.iter();
        prefixes.any(|p| start(p).is_some_and(|s| s.eq_ignore_ascii_case(p.as_bytes())))
    };
    let is_foreign = |byte: &u8| !byte.is_ascii_alphanumeric() && !b"-_.=+/".contains(byte);
    let mistake = if !holds_a_token(text) {
        starts(&["$", "{", "<"]).then_some(Mistake::Unexpanded)?
    } else if starts(&["bearer"]) {
        Mistake::DoubledBearer
    } else if starts(&["{"]) {
        Mistake::InJson
    } else if starts(&["\"", "'", "`", "b'", "[", "<", "(", "\\\"", "“"]) {
        Mistake::Quoted
    } else if text.contains(&b'%') {
        Mistake::PercentEncoded
    } else if !text.starts_with(JSON_START) {
        Mistake::AmidText
    } else if text
        .iter()
        .find(|byte| is_foreign(byte))?
        .is_ascii_whitespace()
    {
        Mistake::Spaced
    } else {
        Mistake::AmidText
    };
    Some(Cause::Mistake(mistake))
}

/// Whether `text` seems to have a JWT's header and payload somewhere in it.
pub(crate) fn holds_a_token(text: &[u8]) -> bool {
    let starts = text.windows(JSON_START.len());
    starts.filter(|start| *start == JSON_START).count() >= 2
}

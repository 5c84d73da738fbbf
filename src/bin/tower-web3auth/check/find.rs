//! Finds the token in what someone copied: a header, a cookie, a URL, a command, JSON, or wrapped
//! lines.

use percent_encoding::percent_decode_str;

use super::unverified::Unverified;
use crate::{Failure, padding::unpadded};

/// `{"` and a letter in base64, which is how a JWT's header and payload begin.
pub const TOKEN_START: &str = "eyJ";

/// The length of an ES256 signature in base64.
const SIGNATURE_CHARS: usize = 86;

/// Several times a real header's length. The bound keeps the search of a long text quick.
const MAX_HEADER_CHARS: usize = 512;

pub fn is_token_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '-' | '_' | '.')
}

/// If `text` has no token, this returns the text itself, so that the verifier can say what is wrong.
pub fn token(text: &str) -> Result<String, Failure> {
    // The layer decodes a query parameter too.
    let text = percent_decode_str(text).decode_utf8_lossy();
    // A token may begin inside a word, since a WebSocket subprotocol can have any prefix.
    let starts = Vec::from_iter(text.match_indices(TOKEN_START).map(|(at, _)| at));
    // The SDK's objects have an access token beside the identity token.
    let mut best = starts.clone();
    best.retain(|&at| ends_with_id_token_label(&text[..at]));
    if best.is_empty() {
        // Other cookies and parameters may hold JSON in base64, or other kinds of JWT.
        best.extend(starts.iter().filter(|&&at| has_es256_header(&text[at..])));
    }
    let token_at = |&at: &usize| unwrap_lines(&text[at..]);
    match best.first().or(starts.first()).map(token_at) {
        None => Ok(without_label(&text).to_owned()),
        Some(token) if best.iter().all(|at| token_at(at) == token) => Ok(token),
        Some(_) => Err(Failure::WrongCall(
            "the text has more than one token; give one at a time".into(),
        )),
    }
}

fn ends_with_id_token_label(text: &str) -> bool {
    let text = text.trim_end_matches(|character| !is_token_character(character));
    let before = text.strip_suffix("idToken");
    before.is_some_and(|before| !before.ends_with(is_token_character))
}

fn has_es256_header(text: &str) -> bool {
    let characters = text.chars().filter(|&c| is_token_character(c));
    let start: String = characters.take(MAX_HEADER_CHARS).collect();
    let header = Unverified::decode(&start).header.unwrap_or_default();
    header.get("alg").is_some_and(|alg| alg == "ES256")
}

/// Joins words until the signature is whole. If that gives no whole token, it ends at the first
/// closing mark, so that a token that is cut short is not filled up with the text after it.
fn unwrap_lines(text: &str) -> String {
    let (mut token, mut dots, mut signature_chars) = (String::new(), 0, 0);
    let mut closed_at = None;
    for character in text.chars() {
        let is_whole = signature_chars >= SIGNATURE_CHARS;
        match character {
            // A dot after the signature ends a sentence.
            _ if is_whole && (character == '.' || !is_token_character(character)) => break,
            '"' | '\'' | '`' | ';' | '&' | ',' => {
                closed_at.get_or_insert(token.len());
                continue;
            }
            _ if !is_token_character(character) => continue,
            '.' => dots += 1,
            _ if dots >= 2 => signature_chars += 1,
            _ => {}
        }
        token.push(character);
    }
    if (dots, signature_chars) != (2, SIGNATURE_CHARS) {
        token.truncate(closed_at.unwrap_or(token.len()));
    }
    token
}

fn without_label(text: &str) -> &str {
    let mut text = unpadded(text);
    for label in ["authorization:", "bearer"] {
        if let Some((start, rest)) = text.split_at_checked(label.len())
            && start.eq_ignore_ascii_case(label)
        {
            text = unpadded(rest);
        }
    }
    text
}

//! Finds the token in what someone copied: a header, a command, JSON, or wrapped lines.

use crate::Failure;

/// `{"` and a letter in base64, which is how a JWT's header and payload begin.
pub const TOKEN_START: &str = "eyJ";

/// The length of an ES256 signature in base64.
const SIGNATURE_CHARS: usize = 86;

pub fn is_token_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '-' | '_' | '.')
}

/// If `text` has no token, this is what stands in its place, for the verifier to explain.
pub fn token(text: &str) -> Result<String, Failure> {
    let text = text.replace("%20", " ");
    let words = text.split(|character| !is_token_character(character));
    let mut words = words.filter(|word| !word.is_empty());
    let (mut tokens, mut label) = (Vec::new(), "");
    while let Some(word) = words.next() {
        if word.starts_with(TOKEN_START) {
            tokens.push((label, unwrap_lines(word, &mut words)));
        }
        label = word;
    }
    // The SDK's objects have an access token beside the identity token.
    if tokens.iter().any(|(label, _)| *label == "idToken") {
        tokens.retain(|(label, _)| *label == "idToken");
    }
    match tokens.pop() {
        None => Ok(without_label(&text).to_owned()),
        Some((_, token)) if tokens.iter().all(|(_, other)| *other == token) => Ok(token),
        Some(_) => Err(Failure::WrongCall(
            "the text has more than one token; give one at a time".into(),
        )),
    }
}

/// Joins words until the signature is whole.
fn unwrap_lines<'a>(first: &'a str, rest: impl Iterator<Item = &'a str>) -> String {
    let (mut token, mut dots, mut signature_chars) = (String::new(), 0, 0);
    for word in std::iter::once(first).chain(rest) {
        for character in word.chars() {
            match character {
                // It ends a sentence.
                '.' if signature_chars >= SIGNATURE_CHARS => return token,
                '.' => dots += 1,
                _ if dots >= 2 => signature_chars += 1,
                _ => {}
            }
            token.push(character);
        }
        if signature_chars >= SIGNATURE_CHARS {
            break;
        }
    }
    token
}

fn without_label(text: &str) -> &str {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}');
    let mut text = text.trim_matches(is_padding);
    for label in ["authorization:", "bearer"] {
        if let Some((start, rest)) = text.split_at_checked(label.len())
            && start.eq_ignore_ascii_case(label)
        {
            text = rest.trim_matches(is_padding);
        }
    }
    text
}

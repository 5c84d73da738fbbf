//! The dashboard's verification key, as people paste it and deployments wrap it.

use percent_encoding::percent_decode_str;

use super::{
    flaw::KeyFlaw,
    jwk::{self, Entries},
    key::Key,
    pem,
};
use crate::json;

/// Enough for a key in a JSON string, in a secret that was put into base64 twice.
const MAX_WRAPPINGS: u8 = 4;

pub(crate) fn read_verification_key(text: &str) -> Result<Entries, KeyFlaw> {
    let entries = read_wrapped(text, MAX_WRAPPINGS)?;
    let mut flaws = entries.passed_over.iter().map(|entry| entry.flaw);
    if !entries.leaked.is_empty() || flaws.any(|flaw| flaw == KeyFlaw::Private) {
        return Err(KeyFlaw::Private);
    }
    entries.complaint().map_or(Ok(entries), Err)
}

fn read_wrapped(text: &str, wrappings_left: u8) -> Result<Entries, KeyFlaw> {
    if jwk::is_utf16(text) {
        return Err(KeyFlaw::Utf16);
    }
    // JSON that is valid as it stands must keep its own escapes.
    if json::members(text, []).is_some() && !text.contains("-BEGIN ") {
        return read_json(text);
    }
    let text = unescape(text);
    let text = text.trim_matches(is_quoting);
    let as_it_stands = refuse_stand_in(text).and_then(|()| read_plain(text));
    match (&as_it_stands, wrappings_left.checked_sub(1)) {
        (Err(KeyFlaw::Unreadable | KeyFlaw::BadJson), Some(left)) => {
            let mut readings = unwrappings(text).map(|inner| read_wrapped(&inner, left));
            let is_key_or_its_flaw = |reading: &Result<_, _>| {
                use KeyFlaw::*;
                !matches!(reading, Err(Unreadable | Empty | NotAKey(..)))
            };
            readings.find(is_key_or_its_flaw).unwrap_or(as_it_stands)
        }
        _ => as_it_stands,
    }
}

fn read_plain(text: &str) -> Result<Entries, KeyFlaw> {
    let keys = if text.is_empty() {
        return Err(KeyFlaw::Empty);
    } else if text.contains("-BEGIN ") {
        pem::read_blocks(text)?
    } else if json::items(text).is_some() {
        return jwk::read_set(&format!(r#"{{"keys":{text}}}"#));
    } else if let Some(start) = text.find('{') {
        // What comes before is a code fence, a comment or a variable's name.
        return read_json(&text[start..]);
    } else if text.contains("-END ") {
        return Err(KeyFlaw::CutShort);
    } else {
        let hex = hex::decode(text).ok();
        let bytes = hex.or_else(|| jwk::decode_base64(text));
        let bytes = bytes.ok_or(KeyFlaw::Unreadable)?;
        // A compressed point is not taken, since half of all 32-byte values would pass as one.
        let bare_point = bytes.starts_with(&[4]).then(|| Key::new(None, &bytes));
        vec![
            bare_point
                .flatten()
                .map_or_else(|| pem::read_der(&bytes), Ok)?,
        ]
    };
    Ok(Entries {
        keys,
        ..Entries::default()
    })
}

fn read_json(text: &str) -> Result<Entries, KeyFlaw> {
    if json::members(text, ["keys"]).is_some_and(|[keys]| keys.json.is_some()) {
        return jwk::read_set(text);
    }
    let mut entries = Entries::default();
    entries.add(text);
    match entries.complaint() {
        Some(flaw) => Err(flaw),
        None => Ok(entries),
    }
}

/// What the text would be without each wrapping that it may have.
fn unwrappings(text: &str) -> impl Iterator<Item = String> {
    let from_base64 = jwk::decode_base64(text).and_then(|bytes| String::from_utf8(bytes).ok());
    // A form writes a space as `+`, and then always escapes a real `+`.
    let from_url = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let from_form = text.contains("BEGIN+").then(|| text.replace('+', " "));
    let from_url = from_url(from_form.as_deref().unwrap_or(text));
    let from_html = [
        "&#10;", "&#13;", "&#xA;", "&#xD;", "<br>", "<br/>", "<br />",
    ]
    .iter()
    .fold(text.replace("&quot;", "\""), |text, end| {
        text.replace(end, " ")
    });
    let after_name = text.split_once(['=', ':', '|', '>']);
    let after_name = after_name.map(|(_, value)| value.to_owned());
    let readings = [from_base64, Some(from_url), Some(from_html), after_name];
    readings
        .into_iter()
        .flatten()
        .filter(move |inner| inner != text)
}

/// Refuses, by name, what deployments often pass by mistake in a key's place.
fn refuse_stand_in(text: &str) -> Result<(), KeyFlaw> {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| text.starts_with(prefix));
    let is_one_word = !text.contains([' ', '{']);
    let is_file_name = [".pem", ".pub", ".key", ".json", ".txt"]
        .iter()
        .any(|ending| text.ends_with(ending));
    let (what, cure) = if starts(&["$", "{{"]) {
        ("a variable that was not expanded", "give its value")
    } else if starts(&["http://", "https://"]) {
        ("a URL", "set it as a key URL, or give the key itself")
    } else if starts(&["ecdsa-sha2-", "ssh-"]) {
        ("an OpenSSH key", "give the key as PEM")
    } else if is_one_word && (starts(&["/", "./", "../", "~/", "file:"]) || is_file_name) {
        ("a file's path", "give the file's contents")
    } else {
        return Ok(());
    };
    Err(KeyFlaw::NotAKey(what, cure))
}

/// Undoes what `.env` files and JSON strings do to line ends, quotes and slashes, once or twice
/// over. Neither base64 nor a JWK's key material has a backslash of its own.
fn unescape(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let (mut characters, mut escaped) = (text.chars(), false);
    while let Some(character) = characters.next() {
        match (escaped, character) {
            (_, '\\' | '\u{feff}' | '\u{200b}') => {}
            (true, 'n' | 'r' | 't') => plain.push(' '),
            // .NET and Gson write `+` and `=` this way.
            (true, 'u') => {
                let digits: String = characters.by_ref().take(4).collect();
                let code = u32::from_str_radix(&digits, 16).ok();
                plain.push(code.and_then(char::from_u32).unwrap_or('?'));
            }
            (_, space) if space.is_whitespace() => plain.push(' '),
            _ => plain.push(character),
        }
        escaped = character == '\\';
    }
    plain
}

fn is_quoting(character: char) -> bool {
    character.is_control() || " \"'`“”‘’;,".contains(character)
}

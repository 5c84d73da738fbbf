//! The dashboard's verification key, as people paste it and deployments wrap it.

use percent_encoding::percent_decode_str;

use super::{
    flaw::KeyFlaw,
    jwk::{self, Entries},
    key::Key,
    pem,
};
use crate::{json, padding::unpadded};

/// Enough for a key in a JSON string, in a secret that was put into base64 twice.
const MAX_WRAPPINGS: u8 = 4;

pub(crate) fn read_verification_key(text: &str) -> Result<Entries, KeyFlaw> {
    let entries = read_wrapped(text.to_owned())?;
    let mut flaws = entries.passed_over.iter().map(|entry| entry.flaw);
    if !entries.leaked.is_empty() || flaws.any(|flaw| flaw == KeyFlaw::Private) {
        return Err(KeyFlaw::Private);
    }
    entries.complaint().map_or(Ok(entries), Err)
}

fn read_wrapped(mut text: String) -> Result<Entries, KeyFlaw> {
    for _ in 0..=MAX_WRAPPINGS {
        // JSON that is valid as it stands must keep its own escapes.
        if json::members(&text, []).is_some() {
            return read_json(&text);
        }
        let unescaped = unescape(&text);
        match read_plain(unpadded(&unescaped)) {
            Err(KeyFlaw::Unreadable) => text = unwrap(unpadded(&unescaped)),
            key_or_its_flaw => return key_or_its_flaw,
        }
    }
    Err(KeyFlaw::Unreadable)
}

fn read_plain(text: &str) -> Result<Entries, KeyFlaw> {
    refuse_stand_in(text)?;
    let keys = if text.is_empty() {
        return Err(KeyFlaw::Empty);
    } else if text.starts_with('{') {
        return read_json(text);
    } else if text.contains("-BEGIN ") {
        pem::read_blocks(text)?
    } else if text.contains("-END ") {
        return Err(KeyFlaw::CutShort);
    } else {
        let bytes = hex::decode(text).ok().or_else(|| jwk::decode_base64(text));
        let bytes = bytes.ok_or(KeyFlaw::Unreadable)?;
        // Libraries often print a key as its bare point.
        let point = Key::new(None, &bytes).filter(|_| bytes.starts_with(&[4]));
        vec![point.map_or_else(|| pem::read_der(&bytes), Ok)?]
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
    Ok(entries)
}

/// Takes off one wrapping: base64 if the text is that, or else percent-encoding.
fn unwrap(text: &str) -> String {
    let from_base64 = jwk::decode_base64(text).and_then(|bytes| String::from_utf8(bytes).ok());
    // A form writes a space as `+`.
    let text = text.replace("+PUBLIC+KEY-", " PUBLIC KEY-");
    from_base64.unwrap_or_else(|| percent_decode_str(&text).decode_utf8_lossy().into())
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
            (_, '\\') => {}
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

//! The one way by which `check` prints, so that its output is safe to paste into a bug report.

use std::io::{self, Write as _};

use super::find::{TOKEN_START, is_token_character};
use crate::excerpt::Excerpt;

const HIDDEN: &str = "(hidden)";

/// A shorter value, such as the name `test`, also turns up inside other text by chance.
const MIN_DISTINCT_BYTES: usize = 8;

/// Only a value's start is sought, since quoting may have cut off the rest.
const SOUGHT_CHARS: usize = 24;

#[derive(Default)]
pub struct Report {
    personal_texts: Vec<String>,
}

impl Report {
    /// From now on, a line ends where one of `values` would begin.
    pub fn hide<'a>(&mut self, values: impl Iterator<Item = &'a str>) {
        for value in values {
            self.personal_texts.push(match value.len() {
                MIN_DISTINCT_BYTES.. => value.escape_default().take(SOUGHT_CHARS).collect(),
                _ => quoted(value),
            });
        }
    }

    pub fn line(&self, text: impl AsRef<str>) {
        print(&self.fit_to_print(text.as_ref()));
    }

    /// For the one personal fact that is printed.
    pub fn address_line(&self, text: &str) {
        print(text);
    }

    pub fn fit_to_print(&self, text: &str) -> String {
        let hide = |text: String, personal: &String| match text.split_once(personal) {
            Some((before, _)) => format!("{before}{HIDDEN}"),
            None => text,
        };
        let text = self.personal_texts.iter().fold(without_tokens(text), hide);
        text.replace(char::is_control, " ")
    }
}

pub fn quoted(text: &str) -> String {
    Excerpt::new(text).to_string()
}

/// A token may have been put into a setting, or into another token's header.
fn without_tokens(text: &str) -> String {
    let payload_start = format!(".{TOKEN_START}");
    let is_token = |word: &&str| word.starts_with(TOKEN_START) || word.contains(&payload_start);
    let words = text.split(|character| !is_token_character(character));
    let hide = |text: String, token| text.replacen(token, HIDDEN, 1);
    words.filter(is_token).fold(text.to_owned(), hide)
}

/// The exit status still tells the outcome to a reader that has left, as `head` does.
fn print(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

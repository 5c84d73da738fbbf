//! What files, shells and pasting leave around a setting's text.

/// `text` without the space, quotes or byte-order mark around it. Docker's `--env-file`, for one,
/// keeps the quotes that a shell would remove.
pub(crate) fn unpadded(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || "\"'`“”‘’\u{feff}".contains(c))
}

//! Reads the text that holds a token.

use std::{
    fs::File,
    io::{self, BufRead as _, IsTerminal as _, Read as _, Write as _},
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use super::find::TOKEN_START;
use crate::Failure;

/// Well above the largest token, so that an oversized one is still reported as such.
const MAX_BYTES: u64 = 256 * 1024;

/// `None` stands for standard input. This is apart from [`read`], so that a wrong name is reported
/// before any key is fetched.
pub fn open(path: Option<&Path>) -> Result<Option<File>, Failure> {
    let Some(path) = path.filter(|&path| path != Path::new("-")) else {
        return Ok(None);
    };
    File::open(path).map(Some).map_err(|error| {
        if !path.to_string_lossy().contains(TOKEN_START) {
            return unreadable(error);
        }
        let advice = "FILE looks like a token; save it in a file, or pipe it in, \
                      so that it stays out of your shell's history";
        Failure::WrongCall(advice.into())
    })
}

/// `None` if the caller named neither a file nor `-`, and piped nothing in.
pub fn read(file: Option<File>, is_named: bool) -> Result<Option<String>, Failure> {
    let mut stdin = io::stdin().lock().take(MAX_BYTES);
    let mut bytes = Vec::new();
    let count = match file {
        Some(file) => file.take(MAX_BYTES).read_to_end(&mut bytes),
        None if !io::stdin().is_terminal() => with_notice(|| stdin.read_to_end(&mut bytes)),
        None if is_named => {
            let _ = writeln!(io::stderr(), "Paste a token and press Enter:");
            stdin.read_until(b'\n', &mut bytes)
        }
        None => Ok(0),
    };
    let is_given = count.map_err(unreadable)? > 0 || is_named;
    if bytes.len() as u64 == MAX_BYTES {
        let _ = writeln!(
            io::stderr(),
            "Warning: only the first 256 KiB of the text are read."
        );
    }
    // A byte-order mark overrides the encoding.
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    if text.contains('\0') {
        let problem =
            "the text has NUL bytes; save it as UTF-8, or as UTF-16 with a byte-order mark";
        return Err(Failure::WrongCall(problem.into()));
    }
    Ok(is_given.then(|| text.into()))
}

/// A script or `docker exec -i` may leave the input open and send nothing. A pipe that ends at once
/// gets no notice.
fn with_notice<T>(read: impl FnOnce() -> T) -> T {
    let (_reading, done) = mpsc::channel::<()>();
    // Without a thread, only the notice is lost.
    let _ = thread::Builder::new().spawn(move || {
        if done.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
            let _ = writeln!(
                io::stderr(),
                "Waiting for a token on standard input, until that is closed. To check without a \
                 token, name no file and add `< /dev/null`."
            );
        }
    });
    read()
}

/// Leaves out the file's name, which may be part of a token.
fn unreadable(error: io::Error) -> Failure {
    Failure::WrongCall(format!("cannot read the token's file: {error}"))
}

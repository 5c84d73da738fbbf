//! The error of a request body whose login has ended.

use std::{error::Error, fmt};

use crate::error::AuthError;

pub(super) type BoxError = Box<dyn Error + Send + Sync>;

pub(super) fn login_ended(why: AuthError) -> BoxError {
    // Tonic searches an error's sources. If a rule's own failure were among them, Tonic could send it
    // to the client, or take it for a cancellation and so for the end of the stream.
    let why = match why.source() {
        Some(_) => AuthError::unavailable("the rechecks failed"),
        None => why,
    };
    let text = why.wire().grpc_message;
    // Tonic answers with the first `Status` that it finds among an error's sources.
    #[cfg(feature = "tonic")]
    let why = tonic::Status::from(why);
    let source = why.into();
    Box::new(LoginEnded { text, source })
}

/// Axum sends a body's error to the client, so this shows only the fixed text.
#[derive(Debug)]
struct LoginEnded {
    text: &'static str,
    source: BoxError,
}

impl fmt::Display for LoginEnded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

impl Error for LoginEnded {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.source)
    }
}

//! The error of a request body whose login has ended.

use std::{error::Error, fmt};

use crate::error::AuthError;

pub(super) type BoxError = Box<dyn Error + Send + Sync>;

pub(super) fn login_ended(why: AuthError) -> BoxError {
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

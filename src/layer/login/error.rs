//! The error of a body or a socket whose login has ended.

use std::{error::Error, fmt};

use crate::{error::AuthError, host::Fault, layer::grpc, telemetry};

pub(in crate::layer) type BoxError = Box<dyn Error + Send + Sync>;

pub(in crate::layer) fn login_ended(why: AuthError) -> BoxError {
    // Tonic searches an error's sources. If a rule's own failure were among them, Tonic could send it
    // to the client, or take it for a cancellation and so for the end of the stream.
    let why = match why.source() {
        Some(_) => AuthError::unavailable("the rechecks failed"),
        None => why,
    };
    let text = why.wire().grpc_message;
    // Tonic answers with the first `Status` that it finds among an error's sources.
    let source = grpc::status_of(why).into();
    Box::new(LoginEnded { text, source })
}

/// Without a timer nothing would notice the login's end, so it ends now.
pub(super) fn cannot_watch(fault: Fault) -> AuthError {
    telemetry::timer_refused(&fault);
    AuthError::unavailable(fault)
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

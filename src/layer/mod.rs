//! The Tower middleware. No other module knows about requests.
//!
//! [`gate`] decides about a request, with the token that [`search`] finds. [`authorize`] runs the
//! application's rules. [`login`] rechecks both while anything is open, and ends the request's body
//! and socket. [`stream`] ends its response.

mod authorize;
mod body;
mod caching;
mod end_request_body;
pub(crate) mod extensions;
mod framing;
mod future;
mod gate;
pub(crate) mod grpc;
#[allow(clippy::module_inception)]
mod layer;
mod login;
mod preflight;
mod refusal;
mod search;
mod service;
mod stream;

pub use authorize::{Authorize, AuthorizeLayer};
pub use body::ResponseBody;
pub use end_request_body::{EndRequestBody, EndRequestBodyLayer};
pub use future::ResponseFuture;
pub use layer::Web3AuthLayer;
pub use login::RequestBody;
pub use preflight::{AllowPreflight, AllowPreflightLayer};
pub use search::{LoginCookie, TokenSource};
pub use service::Web3Auth;

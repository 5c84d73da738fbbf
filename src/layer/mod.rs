//! The Tower middleware. No other module knows about requests.
//!
//! [`gate`] decides about a request, with the token that [`search`] finds. [`access`] runs the
//! application's rules. When a login ends, [`stream`] ends its response, and [`request_body`] its
//! request.

mod access;
mod body;
mod caching;
pub(crate) mod extensions;
mod future;
mod gate;
mod grpc;
#[allow(clippy::module_inception)]
mod layer;
mod preflight;
mod refusal;
mod request_body;
mod search;
mod service;
mod stream;

pub use access::{Authorize, AuthorizeLayer};
pub use body::ResponseBody;
pub use future::ResponseFuture;
pub use layer::Web3AuthLayer;
pub use preflight::{AllowPreflight, AllowPreflightLayer};
pub use request_body::{EndRequestBody, EndRequestBodyLayer, RequestBody};
pub use search::{LoginCookie, TokenSource};
pub use service::Web3Auth;

//! The Tower middleware. No other module knows about requests.

mod authorize;
mod body;
pub(crate) mod extensions;
mod future;
mod gate;
mod grpc;
#[allow(clippy::module_inception)]
mod layer;
mod preflight;
mod refusal;
mod search;
mod service;
mod source;
mod stream;

pub use authorize::{Authorize, AuthorizeLayer};
pub use body::ResponseBody;
pub use future::ResponseFuture;
pub use layer::Web3AuthLayer;
pub use preflight::{AllowPreflight, AllowPreflightLayer};
pub use service::Web3Auth;
pub use source::TokenSource;

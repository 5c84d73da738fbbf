//! The Tower middleware. No other module knows about requests.

mod body;
mod future;
mod gate;
#[allow(clippy::module_inception)]
mod layer;
mod preflight;
mod refusal;
mod search;
mod service;
mod source;

pub use body::ResponseBody;
pub use future::ResponseFuture;
#[cfg(feature = "axum")]
pub(crate) use gate::claims_in;
#[cfg(any(feature = "axum", feature = "tonic"))]
pub(crate) use gate::required_claims_in;
pub use layer::Web3AuthLayer;
pub use preflight::{AllowPreflight, AllowPreflightLayer};
pub use service::Web3Auth;
pub use source::TokenSource;

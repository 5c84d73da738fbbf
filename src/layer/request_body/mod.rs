//! Ends a request's body when its login ends.

mod body;
mod error;
mod layer;
mod logins;

pub use body::RequestBody;
pub use layer::{EndRequestBody, EndRequestBodyLayer};
pub(super) use logins::follow_new_claims;

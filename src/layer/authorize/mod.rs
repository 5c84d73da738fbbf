//! Access rules: what a verified caller may do.

mod layer;
mod rule;
mod service;

pub use layer::AuthorizeLayer;
pub use service::Authorize;

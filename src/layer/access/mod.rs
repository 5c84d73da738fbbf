//! Access rules: what a verified caller may do.

mod checkpoint;
mod layer;
mod recheck;
mod rule;
mod service;
mod steps;

pub use layer::AuthorizeLayer;
pub use service::Authorize;

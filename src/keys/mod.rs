//! The issuers' signing keys.
//!
//! [`read`] turns text into keys, [`fetch`] downloads a key set once, and [`fresh`] decides when to
//! do so again. Each uses only those before it.

pub(crate) mod fetch;
pub(crate) mod fresh;
pub(crate) mod read;
pub(crate) mod source;
pub(crate) mod status;

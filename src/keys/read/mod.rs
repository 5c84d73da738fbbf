//! Keys, and how they are read from a key set or from pasted text.

pub(crate) mod flaw;
pub(crate) mod jwk;
pub(crate) mod key;
pub(crate) mod pasted;
mod pem;

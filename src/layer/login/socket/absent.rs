//! A Cloudflare Worker's sockets do not pass through Hyper, so there is none to close here.

use http::{Extensions, StatusCode, request::Parts};

use super::Hold;

pub(in crate::layer) enum Handshake {}

impl Handshake {
    pub(in crate::layer) fn intercept(_: &mut Parts, _: &Hold) -> Option<Box<Self>> {
        None
    }

    pub(in crate::layer) fn finish(self, _: StatusCode) {}
}

pub(super) fn detach(_: &mut Extensions) {}

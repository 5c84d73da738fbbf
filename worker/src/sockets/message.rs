//! A member's text, as the app gets it.

use std::{fmt, rc::Rc};

use axum::http::Extensions;
use tokio::sync::OwnedMutexGuard;
use tower_web3auth::IdentityClaims;

use super::{login::Login, room::Room, seat::Seat};

/// A text from a member whose check holds. The member's next text waits until this is dropped.
pub struct Message {
    pub(super) incoming: Incoming,
    pub(super) login: Rc<Login>,
    pub(super) _turn: OwnedMutexGuard<()>,
}

impl Message {
    /// What the member sent.
    pub fn text(&self) -> &str {
        &self.incoming.text
    }

    /// The member's claims.
    pub fn claims(&self) -> &IdentityClaims {
        &self.login.claims
    }

    /// The values that your rules returned at the member's last check.
    pub fn extensions(&self) -> &Extensions {
        &self.login.head.extensions
    }

    /// Sends `text` to this member.
    pub fn reply(&self, text: &str) {
        let Incoming { room, seat, .. } = &self.incoming;
        room.send(vec![seat.clone()], text, |_| true);
    }

    /// Sends `text` to the room's other members.
    pub fn send_to_others(&self, text: &str) {
        let Incoming { room, seat, .. } = &self.incoming;
        let mut others = room.members();
        others.retain(|other| !Rc::ptr_eq(other, seat));
        room.send(others, text, |_| true);
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message").finish_non_exhaustive()
    }
}

/// A text that counts towards its sender's bounds until it is dropped.
pub(super) struct Incoming {
    room: Rc<Room>,
    seat: Rc<Seat>,
    text: String,
}

impl Incoming {
    /// `None` if it is past the bounds.
    pub(super) fn new(room: &Rc<Room>, seat: &Rc<Seat>, text: String) -> Option<Self> {
        let fits = seat.add_to_inbox(&text);
        let (room, seat) = (room.clone(), seat.clone());
        fits.then_some(Self { room, seat, text })
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.seat.take_from_inbox(&self.text);
        self.room.end_if_gone(&self.seat);
    }
}

//! What a room knows of one socket, and the texts that wait on it.

use std::{
    cell::{Cell, OnceCell, RefCell},
    rc::Rc,
    sync::Arc,
};

use tokio::sync::Mutex;
use tower_web3auth::{AuthError, IdentityClaims};
use worker::{Result, WebSocket, web_sys};

use super::{deadline::Deadline, handshake::Handshake, login::Login};

const MAX_WAITING_TEXTS: usize = 256;
const MAX_WAITING_BYTES: usize = 256 * 1024;
const MAX_NEWCOMER_BYTES: usize = 64 * 1024;
/// How far past those bounds the app's own texts may take a member's outbox.
const OUTBOX_FACTOR: usize = 4;

/// A close frame.
#[derive(Clone, Copy)]
pub(super) struct Ending {
    pub(super) code: u16,
    pub(super) reason: &'static str,
}

impl Ending {
    pub(super) const NORMAL: Self = Self::new(1000, "");
    pub(super) const NOT_TEXT: Self = Self::new(1003, "not_text");
    pub(super) const NO_TOKEN: Self = Self::new(1008, "missing_token");
    pub(super) const EXPIRED: Self = Self::new(1008, "expired_token");
    pub(super) const UNAVAILABLE: Self = Self::new(1008, "authorization_unavailable");
    pub(super) const TOO_LARGE: Self = Self::new(1009, "message_too_large");
    pub(super) const INTERNAL: Self = Self::new(1011, "internal_error");
    pub(super) const ROOM_FULL: Self = Self::new(1013, "room_full");
    pub(super) const TOO_MANY: Self = Self::new(1013, "too_many_messages");

    const fn new(code: u16, reason: &'static str) -> Self {
        Self { code, reason }
    }

    pub(super) fn refusal(error: &AuthError) -> Self {
        Self::new(1008, error.code())
    }

    pub(super) fn send(self, socket: &WebSocket) {
        // This fails only if the socket is gone already.
        _ = socket.close(Some(self.code), Some(self.reason));
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Newcomer,
    Member,
    Ended,
}

/// A text for the members whose claims `is_for` accepts.
pub(super) struct Outgoing {
    pub(super) text: String,
    pub(super) is_for: Box<dyn Fn(&IdentityClaims) -> bool>,
}

/// It has no `Debug`, which would print the token.
pub(super) struct Seat {
    pub(super) socket: WebSocket,
    pub(super) handshake: Handshake,
    pub(super) token: OnceCell<String>,
    pub(super) standing: Cell<Standing>,
    /// Only a newcomer has one.
    pub(super) deadline: RefCell<Option<Deadline>>,
    /// Each text from the socket waits for this in its own event, which keeps them in order.
    pub(super) turn: Arc<Mutex<()>>,
    login: RefCell<Option<Rc<Login>>>,
    inbox: Tally,
    outbox: RefCell<Vec<Rc<Outgoing>>>,
    outbox_size: Tally,
}

impl Seat {
    pub(super) fn newcomer(socket: WebSocket, handshake: Handshake) -> Self {
        Self {
            socket,
            handshake,
            token: OnceCell::new(),
            standing: Cell::new(Standing::Newcomer),
            deadline: RefCell::default(),
            turn: Arc::default(),
            login: RefCell::default(),
            inbox: Tally::default(),
            outbox: RefCell::default(),
            outbox_size: Tally::default(),
        }
    }

    /// A member from before a hibernation or a panic. It has yet to pass a check.
    pub(super) fn restore(socket: WebSocket) -> Option<Self> {
        let (token, handshake): (String, _) = socket.deserialize_attachment().ok()??;
        Some(Self {
            token: token.into(),
            standing: Cell::new(Standing::Member),
            ..Self::newcomer(socket, handshake)
        })
    }

    pub(super) fn admit(&self, login: Login) -> Result<()> {
        let attachment = (self.token.get(), &self.handshake);
        self.socket.serialize_attachment(attachment)?;
        self.cancel_deadline();
        self.standing.set(Standing::Member);
        _ = self.socket.send_with_str("admitted");
        self.renew(login);
        Ok(())
    }

    /// Takes a new check, and sends what was waiting for one.
    pub(super) fn renew(&self, login: Login) {
        self.login.replace(Some(Rc::new(login)));
        if let Some(login) = self.login() {
            self.outbox_size.take_all();
            for outgoing in self.outbox.take() {
                self.write(&outgoing, &login);
            }
        }
    }

    /// Nothing passes to or from the socket after this, even if its client ignores the close.
    pub(super) fn end(&self, ending: Ending) {
        if self.standing.replace(Standing::Ended) != Standing::Ended {
            self.cancel_deadline();
            self.outbox.take();
            _ = self.socket.serialize_attachment(());
            ending.send(&self.socket);
        }
    }

    pub(super) fn cancel_deadline(&self) {
        if let Some(deadline) = self.deadline.take() {
            deadline.cancel();
        }
    }

    pub(super) fn is(&self, standing: Standing) -> bool {
        self.standing.get() == standing
    }

    pub(super) fn is_open(&self) -> bool {
        self.socket.as_ref().ready_state() == web_sys::WebSocket::OPEN
    }

    /// `None` unless this is a member whose check holds.
    pub(super) fn login(&self) -> Option<Rc<Login>> {
        let login = self.login.borrow().clone();
        login.filter(|login| self.is(Standing::Member) && login.holds())
    }

    /// Counts a text from the socket, and returns whether all of them are within the bounds.
    pub(super) fn add_to_inbox(&self, text: &str) -> bool {
        let max_bytes = match self.standing.get() {
            Standing::Member => MAX_WAITING_BYTES,
            _ => MAX_NEWCOMER_BYTES,
        };
        self.inbox.add(text);
        !self.inbox.exceeds(MAX_WAITING_TEXTS, max_bytes)
    }

    pub(super) fn take_from_inbox(&self, text: &str) {
        self.inbox.take(text);
    }

    pub(super) fn has_inbox(&self) -> bool {
        self.inbox.texts.get() > 0
    }

    pub(super) fn has_outbox(&self) -> bool {
        self.outbox_size.texts.get() > 0
    }

    pub(super) fn has_full_outbox(&self) -> bool {
        let size = &self.outbox_size;
        size.exceeds(MAX_WAITING_TEXTS - 1, MAX_WAITING_BYTES - 1)
    }

    /// Sends the text now if the check holds, and otherwise after the next one. Returns whether the
    /// outbox is within its bounds.
    pub(super) fn send(&self, outgoing: &Rc<Outgoing>) -> bool {
        // A seat's token never changes, so an old check still tells whom a text is for.
        let last = self.login.borrow().clone();
        let may_be_for_it = || last.is_none_or(|last| (outgoing.is_for)(&last.claims));
        match self.login() {
            Some(login) => self.write(outgoing, &login),
            None if self.is(Standing::Member) && self.is_open() && may_be_for_it() => {
                self.outbox_size.add(&outgoing.text);
                self.outbox.borrow_mut().push(outgoing.clone());
            }
            None => {}
        }
        let [texts, bytes] = [MAX_WAITING_TEXTS, MAX_WAITING_BYTES].map(|max| max * OUTBOX_FACTOR);
        !self.outbox_size.exceeds(texts, bytes)
    }

    fn write(&self, outgoing: &Outgoing, login: &Login) {
        if (outgoing.is_for)(&login.claims) {
            _ = self.socket.send_with_str(&outgoing.text);
        }
    }
}

#[derive(Default)]
struct Tally {
    texts: Cell<usize>,
    bytes: Cell<usize>,
}

impl Tally {
    fn add(&self, text: &str) {
        self.texts.update(|texts| texts + 1);
        self.bytes.update(|bytes| bytes + text.len());
    }

    fn take(&self, text: &str) {
        self.texts.update(|texts| texts - 1);
        self.bytes.update(|bytes| bytes - text.len());
    }

    fn take_all(&self) {
        self.texts.take();
        self.bytes.take();
    }

    fn exceeds(&self, texts: usize, bytes: usize) -> bool {
        self.texts.get() > texts || self.bytes.get() > bytes
    }
}

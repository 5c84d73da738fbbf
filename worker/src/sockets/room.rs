//! Who has a seat, and how a newcomer becomes a member.

use std::{
    cell::{Cell, RefCell},
    pin::pin,
    rc::Rc,
    time::Duration,
};

use futures_util::future::{Either, join, select};
use tokio::sync::{Notify, Semaphore};
use tower_web3auth::{AuthError, IdentityClaims};
use worker::{
    Result, State, WebSocket,
    wasm_bindgen::{JsCast, JsValue},
    worker_sys::DurableObjectState,
};

use super::{
    deadline::Deadline,
    handshake::Handshake,
    login::{Layers, Login, in_time},
    now,
    seat::{Ending, Outgoing, Seat, Standing},
};
use crate::query::within;

const DEFAULT_PERIOD: Duration = Duration::from_secs(30);
const DEFAULT_MAX_MEMBERS: usize = 20;
const MAX_NEWCOMERS: usize = 20;
/// Newcomers, and closed sockets that the runtime keeps until their clients answer.
const MAX_OTHER_SOCKETS: usize = 200;
/// Under ten seconds, even with the two for which a browser may wait to report the close.
const TIME_TO_LOG_IN: Duration = Duration::from_secs(7);
/// For members, and as many again for newcomers. D1 allows six connections.
pub(super) const CHECKS_AT_ONCE: usize = 3;

pub(super) struct Room {
    pub(super) state: State,
    pub(super) layers: Layers,
    pub(super) period: Cell<Duration>,
    pub(super) max_members: Cell<usize>,
    pub(super) is_rechecking: Cell<bool>,
    /// How many newcomers have passed their check, and wait to learn whether a member's login has ended.
    pub(super) waiting_for_a_seat: Cell<usize>,
    /// Oldest first.
    seats: RefCell<Vec<Rc<Seat>>>,
    newcomer_checks: Semaphore,
    /// Wakes the waiting events when a seat has passed a check or ended.
    changed: Notify,
}

impl Room {
    pub(super) fn new(state: &State, layers: Layers) -> Self {
        let members = state.get_websockets().into_iter().filter_map(Seat::restore);
        let state = JsValue::from(state.as_raw()).unchecked_into::<DurableObjectState>();
        Self {
            state: state.into(),
            layers,
            period: Cell::new(DEFAULT_PERIOD),
            max_members: Cell::new(DEFAULT_MAX_MEMBERS),
            is_rechecking: Cell::new(false),
            waiting_for_a_seat: Cell::new(0),
            seats: RefCell::new(members.map(Rc::new).collect()),
            newcomer_checks: Semaphore::new(CHECKS_AT_ONCE),
            changed: Notify::new(),
        }
    }

    pub(super) fn members(&self) -> Vec<Rc<Seat>> {
        self.seats(Standing::Member)
    }

    fn seats(&self, standing: Standing) -> Vec<Rc<Seat>> {
        let seats = self.seats.borrow();
        Vec::from_iter(seats.iter().filter(|seat| seat.is(standing)).cloned())
    }

    pub(super) fn find(&self, socket: &WebSocket) -> Option<Rc<Seat>> {
        let mut seats = self.seats.borrow_mut();
        if let Some(seat) = seats.iter().find(|seat| seat.socket == *socket) {
            return Some(seat.clone());
        }
        // The runtime does not list a member that woke the room and has hung up since.
        let seat = Rc::new(Seat::restore(socket.clone())?);
        seats.push(seat.clone());
        Some(seat)
    }

    pub(super) fn end(&self, seat: &Seat, ending: Ending) {
        seat.end(ending);
        let mut seats = self.seats.borrow_mut();
        seats.retain(|seat| !seat.is(Standing::Ended));
        self.changed.notify_waiters();
    }

    pub(super) fn renew(&self, seat: &Seat, login: Login) {
        seat.renew(login);
        self.changed.notify_waiters();
    }

    /// A client that has left keeps its seat until its last texts have been read.
    pub(super) fn end_if_gone(&self, seat: &Seat) {
        if !seat.is_open() && !seat.has_inbox() {
            self.end(seat, Ending::NORMAL);
        }
    }

    /// Waits until `look` finds something, or until the seat has ended.
    pub(super) async fn wait_for<T>(&self, seat: &Seat, look: impl Fn() -> Option<T>) -> Option<T> {
        while !seat.is(Standing::Ended) {
            let changed = self.changed.notified();
            match look() {
                Some(found) => return Some(found),
                None => changed.await,
            }
        }
        None
    }

    async fn ended(&self, seat: &Seat) {
        self.wait_for(seat, || None::<()>).await;
    }

    pub(super) fn send(
        self: &Rc<Self>,
        seats: Vec<Rc<Seat>>,
        text: &str,
        is_for: impl Fn(&IdentityClaims) -> bool + 'static,
    ) {
        let (text, is_for) = (text.to_owned(), Box::new(is_for));
        let outgoing = Rc::new(Outgoing { text, is_for });
        for seat in seats {
            if !seat.send(&outgoing) {
                self.end(&seat, Ending::TOO_MANY);
            }
        }
        self.start_rechecks();
    }

    pub(super) fn has_too_many_sockets(&self) -> bool {
        let max = self.max_members.get().saturating_add(MAX_OTHER_SOCKETS);
        self.state.get_websockets().len() >= max
    }

    pub(super) fn add_newcomer(&self, socket: WebSocket, handshake: Handshake) -> Result<()> {
        let deadline = Deadline::set(&socket, now() + TIME_TO_LOG_IN, Ending::NO_TOKEN)?;
        self.state.accept_web_socket(&socket);
        let seat = Rc::new(Seat::newcomer(socket, handshake));
        seat.deadline.replace(Some(deadline));
        self.seats.borrow_mut().push(seat.clone());

        // A panic can swallow the event that says that a member has left.
        for member in self.members() {
            self.end_if_gone(&member);
        }
        let newcomers = self.seats(Standing::Newcomer);
        if self.has_a_seat() == Some(false) {
            self.end(&seat, Ending::ROOM_FULL);
        } else if newcomers.len() > MAX_NEWCOMERS {
            // The new socket has sent no token either, so it may be the one that gives way.
            let closed = newcomers.iter().find(|seat| !seat.is_open());
            let silent = newcomers.iter().find(|seat| seat.token.get().is_none());
            self.end(closed.or(silent).unwrap_or(&seat), Ending::ROOM_FULL);
        }
        Ok(())
    }

    /// `None` if the room is full, but some of its members' checks have run out.
    fn has_a_seat(&self) -> Option<bool> {
        let members = self.members();
        let is_full = members.len() >= self.max_members.get();
        let is_unsure = is_full && members.iter().any(|seat| seat.login().is_none());
        (!is_unsure).then_some(!is_full)
    }

    pub(super) async fn log_in(self: &Rc<Self>, seat: &Seat, token: &str) {
        let end = seat.deadline.borrow().as_ref().map(|deadline| deadline.at);
        let end = end.unwrap_or_default();
        if end <= now() {
            return self.end(seat, Ending::NO_TOKEN);
        }
        seat.cancel_deadline();
        match Deadline::set(&seat.socket, end, Ending::UNAVAILABLE) {
            Ok(deadline) => seat.deadline.replace(Some(deadline)),
            Err(error) => return self.fail(seat, &error),
        };
        let token = seat.token.get_or_init(|| token.trim().to_owned());
        let attempt = async {
            match self.check_newcomer(seat, token).await {
                Some(Ok(login)) => self.give_a_seat(seat, login).await,
                Some(Err(error)) => self.end(seat, Ending::refusal(&error)),
                None => {}
            }
        };
        // The deadline closes the socket. This frees the seat, and the texts that wait on it.
        let time_limit = async {
            let admitted = self.wait_for(seat, || seat.is(Standing::Member).then_some(()));
            if within(end.saturating_sub(now()), admitted).await.is_none() {
                self.end(seat, Ending::UNAVAILABLE);
            }
        };
        join(attempt, time_limit).await;
    }

    /// `None` if the seat has ended before its turn came.
    async fn check_newcomer(&self, seat: &Seat, token: &str) -> Option<Result<Login, AuthError>> {
        let period = self.period.get();
        // A forged token can wait long for keys, so it must not hold one of the turns meanwhile.
        let verified = async {
            let login = self.layers.verify(token, &seat.handshake, period).await?;
            Ok((login, self.newcomer_checks.acquire().await))
        };
        match select(pin!(self.ended(seat)), pin!(verified)).await {
            Either::Left(_) => None,
            Either::Right((Err(error), _)) => Some(Err(error)),
            // A query cannot be stopped, so the turn lasts until the rules answer, even if the seat ends.
            Either::Right((Ok((login, _turn)), _)) => {
                Some(in_time(period, self.layers.ask_rules(login)).await)
            }
        }
    }

    async fn give_a_seat(self: &Rc<Self>, seat: &Seat, login: Login) {
        let look = || {
            let has_a_seat = self.has_a_seat();
            if has_a_seat.is_none() {
                // Otherwise, logins that have ended could keep a quiet room full.
                self.start_rechecks();
            }
            has_a_seat
        };
        self.waiting_for_a_seat.update(|count| count + 1);
        let has_a_seat = self.wait_for(seat, look).await;
        self.waiting_for_a_seat.update(|count| count - 1);
        if has_a_seat != Some(true) {
            return self.end(seat, Ending::ROOM_FULL);
        }
        match seat.admit(login) {
            Ok(()) => self.changed.notify_waiters(),
            Err(error) => self.fail(seat, &error),
        }
    }

    fn fail(&self, seat: &Seat, error: &worker::Error) {
        tracing::error!(%error, "the runtime refused a socket's timer or attachment");
        self.end(seat, Ending::INTERNAL);
    }
}

//! The sockets of a Durable Object.
//!
//! All events of one object run in one context. So unlike a Worker's requests, they can wake each other.

mod deadline;
mod events;
mod handshake;
mod login;
mod message;
mod recheck;
mod room;
mod seat;

use std::{
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    rc::Rc,
    time::Duration,
};

use tower_web3auth::{AuthorizeLayer, IdentityClaims, Verifier, Web3AuthLayer};
use worker::{Env, Request, Response, Result, State, WebSocketPair};

use handshake::Handshake;
pub use handshake::pass_handshake;
use login::Layers;
pub use message::Message;
use room::Room;

const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_PERIOD: Duration = Duration::from_secs(24 * 60 * 60);

/// The WebSockets of a Durable Object, each of which must pass your layers.
///
/// A client sends its token as its first message. Until that has passed, the socket is a **newcomer**.
/// Then it is a **member**, and the first text that it gets is `admitted`. This room passes each member's
/// texts on to the others:
///
/// ```no_run,standalone_crate
/// use tower_web3auth::{AuthorizeLayer, Verifier, Web3AuthLayer};
/// use tower_web3auth_worker::{Message, Sockets, socket_events};
/// use worker::{DurableObject, Env, Request, Response, Result, State, durable_object, wasm_bindgen};
///
/// #[durable_object(fetch)]
/// pub struct Room {
///     sockets: Sockets,
/// }
///
/// impl DurableObject for Room {
///     fn new(state: State, env: Env) -> Self {
///         Self { sockets: Sockets::new(&state, &env, layers) }
///     }
///
///     async fn fetch(&self, handshake: Request) -> Result<Response> {
///         self.sockets.accept(&handshake)
///     }
/// }
///
/// socket_events!(Room, sockets, relay);
///
/// impl Room {
///     async fn relay(&self, message: Message) -> Result<()> {
///         message.send_to_others(message.text());
///         Ok(())
///     }
/// }
///
/// // Build the router's layers with the same function.
/// fn layers(verifier: Verifier, _: &Env) -> Result<(Web3AuthLayer, [AuthorizeLayer; 1])> {
///     Ok((Web3AuthLayer::from(verifier), [members()]))
/// }
/// # fn members() -> AuthorizeLayer { unimplemented!() }
/// # fn main() {}
/// ```
///
/// A route leads to it with [`pass_handshake`]. `Sockets` uses neither the object's storage nor its alarm,
/// so those are yours. It must be the object's only user of hibernating sockets.
///
/// # Checks
///
/// A check gives the token to your `Web3AuthLayer`, and then runs your rules in order. They see the
/// handshake's URL and headers, without `Cookie` and `Authorization`, and the [`Env`] in its extensions.
/// Every rule runs at every check, whatever its own period is. So leave out a rule that says `once()`.
///
/// A check holds for [a period](Self::recheck_every), or until the token expires or the object hibernates.
/// After that, nothing passes to or from the socket until it has passed another. Its texts wait in order,
/// and the texts of members whose checks hold go on. A quiet room makes no checks, so a banned user's socket stays open, and
/// hears nothing, until there is a text for it.
///
/// Checks that fail with a 5xx error for less than two periods close no member. If they go on failing, the
/// members that wait for one are closed within three periods and one check, or two if checks hang. A newcomer whose check fails is
/// closed at once, as a request would get 503.
///
/// At most three members' and three newcomers' rules run at once, since D1 allows six connections.
/// Newcomers never take the members' three.
///
/// After a panic, the members stay and are checked again. Newcomers are closed, and waiting texts are lost.
///
/// # Why a socket is closed
///
/// | Code | Reason | Cause |
/// |---|---|---|
/// | 1008 | `missing_token` | No token came within seven seconds. |
/// | 1008 | `authorization_unavailable` or `keys_unavailable` | A check could not be made in time. The client may try again. |
/// | 1008 | another [`code`](tower_web3auth::AuthError::code) | The login was refused or has ended. |
/// | 1003 | `not_text` | A message was binary. |
/// | 1009 | `message_too_large` | A message had over 8,000 bytes. Its length is read before it is copied into WebAssembly. |
/// | 1013 | `room_full` | The room had [all its members](Self::max_members). Or it had 20 newcomers, of which the oldest that has sent no token gives way. |
/// | 1013 | `too_many_messages` | Over 256 of its texts were waiting, or over 256 KiB (64 KiB for a newcomer). |
///
/// While 256 texts or 256 KiB wait for one member's check, the room takes no more from any. If your own
/// code sends four times that, the member is closed with `too_many_messages`.
///
/// # Limits
///
/// - The runtime keeps whatever a client does not read, and does not say how much that is. So limit how
///   much each member may send, or one that stops reading can fill the object's memory.
/// - Clients that never answer a close can use up [the room's sockets](Self::accept), so that nobody else
///   joins. Put one of Cloudflare's rate limits on the route.
pub struct Sockets(Rc<Room>);

impl Sockets {
    /// Takes charge of the object's sockets, those that have outlasted a hibernation too.
    ///
    /// `layers` gets the instance's [`verifier`](crate::verifier), and returns the layer and the rules
    /// that a socket must pass. If it fails, the cause is logged and no socket passes.
    pub fn new<R: IntoIterator<Item = AuthorizeLayer>>(
        state: &State,
        env: &Env,
        layers: impl FnOnce(Verifier, &Env) -> Result<(Web3AuthLayer, R)>,
    ) -> Self {
        Self(Rc::new(Room::new(state, Layers::new(env, layers))))
    }

    /// Sets how long a check holds, from a second to a day. The default is 30 seconds.
    #[must_use]
    pub fn recheck_every(self, period: Duration) -> Self {
        let period = period.clamp(SHORTEST_PERIOD, LONGEST_PERIOD);
        self.0.period.set(period);
        self
    }

    /// Sets how many members the room may have. The default is 20.
    ///
    /// One message can cause a check of each member, and about ten more in an outage, or more if only some
    /// checks fail. D1 allows it 50 queries on the free plan, and 1,000 on the paid one.
    #[must_use]
    pub fn max_members(self, count: usize) -> Self {
        self.0.max_members.set(count);
        self
    }

    /// Answers a handshake, whose socket becomes a newcomer.
    ///
    /// The answer is 431 if the URL and headers have over 4,000 bytes, since they are kept with the socket.
    /// It is 503 if the object has 200 sockets more than it may have members. That count includes closed
    /// sockets whose clients have not answered the close.
    ///
    /// # Errors
    ///
    /// If the runtime refuses to make the socket or its timer.
    pub fn accept(&self, handshake: &Request) -> Result<Response> {
        if self.0.has_too_many_sockets() {
            return Response::error("the room has too many sockets", 503);
        }
        let Some(handshake) = Handshake::of(handshake) else {
            return Response::error("the URL and headers are too large", 431);
        };
        let WebSocketPair { client, server } = WebSocketPair::new()?;
        self.0.add_newcomer(server, handshake)?;
        Response::from_websocket(client)
    }

    /// Sends `text` to each member whose claims `to` accepts.
    ///
    /// After a hibernation a member has no claims, so every text waits for its check before `to` is asked.
    pub fn send(&self, text: &str, to: impl Fn(&IdentityClaims) -> bool + 'static) {
        self.0.send(self.0.members(), text, to);
    }
}

// With `--panic-unwind`, an object's fields must be both. A check that has panicked counts as failed.
impl UnwindSafe for Sockets {}
impl RefUnwindSafe for Sockets {}

impl fmt::Debug for Sockets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sockets")
            .field("members", &self.0.members().len())
            .field("period", &self.0.period.get())
            .finish_non_exhaustive()
    }
}

/// The time since 1970.
fn now() -> Duration {
    Duration::from_millis(worker::Date::now().as_millis())
}

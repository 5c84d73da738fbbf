//! New orders as they come, within this process.

use futures_util::{Stream, stream};
use tokio::sync::broadcast;
use tower_web3auth::{Address, EvmAddress, IdentityClaims, Owned};

use crate::db::Order;

#[derive(Clone)]
pub struct Feed(broadcast::Sender<News>);

#[derive(Clone)]
enum News {
    Order(EvmAddress, Order),
    HangUp(Address),
}

impl Default for Feed {
    fn default() -> Self {
        Self(broadcast::Sender::new(1024))
    }
}

impl Feed {
    /// Sending fails only if nobody is watching.
    pub fn announce(&self, wallet: EvmAddress, order: Order) {
        let _ = self.0.send(News::Order(wallet, order));
    }

    /// Ends the feeds of every login that holds `address`.
    pub fn hang_up_on(&self, address: Address) {
        let _ = self.0.send(News::HangUp(address));
    }

    /// It also ends if its reader falls behind, since a hang-up may be among what was missed.
    pub fn watch(
        &self,
        wallet: Owned<EvmAddress>,
        claims: IdentityClaims,
    ) -> impl Stream<Item = Order> + use<> {
        stream::unfold(
            (self.0.subscribe(), claims),
            move |(mut news, claims)| async move {
                loop {
                    match news.recv().await.ok()? {
                        News::Order(of, order) if of == wallet.address() => {
                            return Some((order, (news, claims)));
                        }
                        News::HangUp(address) if claims.require_owned(address).is_ok() => {
                            return None;
                        }
                        _ => {}
                    }
                }
            },
        )
    }
}

//! New orders as they come, within this process.

use futures_util::{Stream, StreamExt as _, future::ready, stream};
use tokio::sync::broadcast;
use tower_web3auth::{EvmAddress, Owned};

use crate::db::Order;

#[derive(Clone)]
pub struct Feed(broadcast::Sender<(EvmAddress, Order)>);

impl Default for Feed {
    fn default() -> Self {
        Self(broadcast::Sender::new(1024))
    }
}

impl Feed {
    /// Sending fails only if nobody is watching.
    pub fn announce(&self, wallet: EvmAddress, order: Order) {
        let _ = self.0.send((wallet, order));
    }

    /// It ends if its reader falls behind, so that the reader knows to load the orders again.
    pub fn watch(&self, wallet: Owned<EvmAddress>) -> impl Stream<Item = Order> + use<> {
        let all = stream::unfold(self.0.subscribe(), async |mut orders| {
            Some((orders.recv().await.ok()?, orders))
        });
        all.filter_map(move |(of, order)| ready((of == wallet.address()).then_some(order)))
    }
}

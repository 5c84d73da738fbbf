//! New transfers as they come, from every instance. Those made while this one cannot reach the
//! database are not announced.

use std::time::Duration;

use futures_util::{Stream, StreamExt as _, future::ready, stream};
use sqlx::postgres::PgListener;
use tokio::sync::broadcast;
use tower_web3auth::{EvmAddress, Owned};

use crate::{BoxError, db::Transfer};

pub struct Feed(broadcast::Sender<Transfer>);

impl Feed {
    pub fn start(mut listener: PgListener) -> Self {
        let sender = broadcast::Sender::new(1024);
        let feed = Self(sender.clone());
        tokio::spawn(async move {
            loop {
                match next(&mut listener).await {
                    // Sending fails only if nobody is watching.
                    Ok(transfer) => drop(sender.send(transfer)),
                    Err(error) => {
                        tracing::warn!(%error, "cannot hear of new transfers");
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                }
            }
        });
        feed
    }

    /// It ends if its reader falls behind.
    pub fn watch(&self, wallet: Owned<EvmAddress>) -> impl Stream<Item = Transfer> + use<> {
        let address = wallet.address().to_string();
        let all = stream::unfold(self.0.subscribe(), async |mut transfers| {
            Some((transfers.recv().await.ok()?, transfers))
        });
        all.filter(move |transfer| ready(transfer.from == address || transfer.to == address))
    }
}

/// The listener connects again by itself.
async fn next(listener: &mut PgListener) -> Result<Transfer, BoxError> {
    Ok(serde_json::from_str(listener.recv().await?.payload())?)
}

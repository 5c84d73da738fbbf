//! New transfers as they come, from every instance. A subscription that may have missed one ends, so
//! that its client knows to catch up and subscribe again.

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt as _, future::ready, stream};
use sqlx::{Acquire as _, Connection as _};
use tokio::{
    sync::{Notify, broadcast, watch},
    time::timeout,
};
use tower_web3auth::{EvmAddress, Owned};

use crate::{
    BoxError,
    db::{Db, Transfer, promptly},
};

/// How long the connection may be quiet before it must answer a ping.
const QUIET: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Feed {
    /// Each connection has a channel of its own, whose subscriptions end when it is dropped.
    channel: watch::Sender<Option<broadcast::Sender<Transfer>>>,
    /// A new subscriber need not wait for the next attempt to connect.
    retry_now: Arc<Notify>,
}

impl Feed {
    pub fn start(db: Db) -> Self {
        let feed = Self::default();
        tokio::spawn(feed.clone().keep_listening(db));
        feed
    }

    /// It ends if its reader falls behind, or if the connection to the database is lost.
    pub async fn watch(
        &self,
        wallet: Owned<EvmAddress>,
    ) -> sqlx::Result<impl Stream<Item = Transfer> + use<>> {
        let all = stream::unfold(promptly(self.subscribe()).await?, async |mut transfers| {
            Some((transfers.recv().await.ok()?, transfers))
        });
        let address = wallet.address().to_string();
        Ok(all.filter(move |transfer| ready(transfer.from == address || transfer.to == address)))
    }

    async fn subscribe(&self) -> sqlx::Result<broadcast::Receiver<Transfer>> {
        let mut channel = self.channel.subscribe();
        loop {
            if let Some(sender) = &*channel.borrow_and_update() {
                return Ok(sender.subscribe());
            }
            self.retry_now.notify_one();
            channel.changed().await.map_err(io::Error::other)?;
        }
    }

    async fn keep_listening(self, db: Db) {
        loop {
            let Err(error) = self.relay(&db).await;
            self.channel
                .send_if_modified(|sender| sender.take().is_some());
            tracing::warn!(%error, "cannot hear of new transfers");
            let _ = timeout(Duration::from_secs(1), self.retry_now.notified()).await;
        }
    }

    /// Passes transfers on for as long as one connection lasts.
    async fn relay(&self, db: &Db) -> Result<Infallible, BoxError> {
        let mut listener = db.listen().await?;
        let sender = broadcast::Sender::new(1024);
        self.channel.send_replace(Some(sender.clone()));
        tracing::info!("listening for new transfers");
        loop {
            // `recv` would connect again without a word, and neither notices a silent connection.
            let Ok(heard) = timeout(QUIET, listener.try_recv()).await else {
                promptly(listener.acquire().await?.ping()).await?;
                continue;
            };
            let notification = heard?.ok_or("the connection has closed")?;
            // Sending fails only if nobody is watching.
            let _ = sender.send(serde_json::from_str(notification.payload())?);
        }
    }
}

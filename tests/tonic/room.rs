//! A service that reports what it reads. Its two-way call works as a chat room does: a task reads the
//! caller's messages, and the reply is a feed that does not depend on them.

use futures_util::{
    StreamExt as _,
    stream::{self, BoxStream},
};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tonic::{Request, Response, Status, Streaming};

use super::generated::{
    Address, Total,
    wallets_server::{Wallets, WalletsServer},
};

type Feed = BoxStream<'static, Result<Address, Status>>;

#[derive(Clone)]
pub struct Room(UnboundedSender<String>);

/// The reports are each message's text, and then `end` or the error.
pub fn server() -> (WalletsServer<Room>, UnboundedReceiver<String>) {
    let (sender, reports) = unbounded_channel();
    (WalletsServer::new(Room(sender)), reports)
}

impl Room {
    async fn read(self, mut messages: Streaming<Address>) -> Result<u64, Status> {
        let report = |text: String| drop(self.0.send(text));
        let failed = |error: &Status| report(format!("{:?} {}", error.code(), error.message()));
        let mut count = 0;
        while let Some(message) = messages.message().await.inspect_err(failed)? {
            report(message.text);
            count += 1;
        }
        report("end".to_owned());
        Ok(count)
    }
}

#[tonic::async_trait]
impl Wallets for Room {
    type CheckEachStream = Feed;

    async fn check_each(
        &self,
        call: Request<Streaming<Address>>,
    ) -> Result<Response<Feed>, Status> {
        tokio::spawn(self.clone().read(call.into_inner()));
        Ok(Response::new(stream::pending().boxed()))
    }

    async fn check_all(
        &self,
        call: Request<Streaming<Address>>,
    ) -> Result<Response<Total>, Status> {
        let count = self.clone().read(call.into_inner()).await?;
        Ok(Response::new(Total { count }))
    }

    type WatchStream = Feed;

    /// As a broadcast receiver does that has lagged: an error, and then more messages.
    async fn watch(&self, _: Request<Address>) -> Result<Response<Feed>, Status> {
        let texts = [Ok("before"), Err(Status::data_loss("lagged")), Ok("after")];
        let feed = stream::iter(texts).map(|text| text.map(|text| Address { text: text.into() }));
        Ok(Response::new(feed.boxed()))
    }

    async fn check(&self, call: Request<Address>) -> Result<Response<Address>, Status> {
        Ok(Response::new(call.into_inner()))
    }

    async fn ban(&self, _: Request<Address>) -> Result<Response<Address>, Status> {
        Err(Status::unimplemented("each test has its own bans"))
    }
}

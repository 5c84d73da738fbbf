//! With the local issuer: prints commands to paste, makes each kind of call, and bans a caller.

use std::net::SocketAddr;

use futures_util::{StreamExt as _, stream};
use tonic::transport::Channel;
use tower_web3auth::{Issuer, testing::LocalIssuer};

use crate::{client, common::BoxError, generated::Address};

pub fn admin(issuer: &LocalIssuer) -> tower_web3auth::Address {
    let login = issuer.token(Issuer::Social).user("admin");
    login.evm_address().into()
}

pub async fn run(issuer: &LocalIssuer, server: SocketAddr) {
    print_commands(issuer, server);
    if let Err(error) = make_calls(issuer, server).await {
        eprintln!("the demo's calls failed: {error}");
    }
}

async fn make_calls(issuer: &LocalIssuer, server: SocketAddr) -> Result<(), BoxError> {
    let channel = Channel::from_shared(format!("http://{server}"))?.connect_lazy();
    let log_in = |user| {
        let token = issuer.token(Issuer::Social).user(user).sign();
        client::logged_in(channel.clone(), &token)
    };
    let (mut member, mut admin) = (log_in("member")?, log_in("admin")?);

    let own = member.check(Address::default()).await?.into_inner();
    println!("\nCheck, a unary call: {}", own.text);
    let three = || stream::repeat(own.clone()).take(3);
    let total = member.check_all(three()).await?.into_inner();
    println!("CheckAll, a client stream: {} addresses", total.count);
    let replies = member.check_each(three()).await?.into_inner();
    println!(
        "CheckEach, a stream both ways: {} replies",
        replies.count().await
    );
    let mut feed = member.watch(own.clone()).await?.into_inner();
    let first = feed.message().await?.unwrap_or_default();
    println!("Watch, a server stream: {}", first.text);

    println!("\nThe admin bans that member, who has two calls open.");
    let mut exchange = member
        .check_each(three().chain(stream::pending()))
        .await?
        .into_inner();
    admin.ban(own).await?;
    for (name, call) in [("Watch", &mut feed), ("CheckEach", &mut exchange)] {
        while let Some(reply) = call.next().await {
            if let Err(status) = reply {
                println!("{name} ends with {:?}, {}", status.code(), status.message());
            }
        }
    }
    Ok(())
}

fn print_commands(issuer: &LocalIssuer, server: SocketAddr) {
    let curl = format!(
        "curl -s -D - -o - --http2-prior-knowledge -H 'content-type: application/grpc' \
         -H 'te: trailers' http://{server}/wallet.Wallets/Check"
    );
    let token = issuer.token(Issuer::Social).sign();
    // Five zero bytes are one empty gRPC message.
    println!("\n# The caller's address, and grpc-status 0");
    println!("head -c 5 /dev/zero | {curl} --data-binary @- -H 'authorization: Bearer {token}'");
    // Without a body, since curl may call it an error if the refusal comes before that is sent.
    println!("\n# No token: grpc-status 16\n{curl} -X POST");
    println!("\n# For the grpcurl commands in docs/grpc.md");
    println!("export SERVER={server} TOKEN={token}");
}

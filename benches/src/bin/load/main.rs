//! Whole servers on loopback, with and without the layers.

#[path = "../../../../examples/tonic/generated/mod.rs"]
mod generated;
mod grpc;
mod socket;
mod wrk;

use tokio::runtime::{Builder, Runtime};

/// An argument runs only the parts whose names contain it, such as `Axum`, `Sockets`, `one thread` or `unary`.
fn main() {
    let wanted = std::env::args().nth(1).unwrap_or_default();
    for (threads, runtime) in [
        ("default runtime", Runtime::new()),
        (
            "one thread",
            Builder::new_current_thread().enable_all().build(),
        ),
    ] {
        let (axum, tonic) = (format!("Axum, {threads}"), format!("Tonic, {threads}"));
        runtime.unwrap().block_on(async {
            if axum.contains(&wanted) {
                wrk::measure(&axum).await;
            }
            let sockets = format!("Sockets, {threads}");
            if sockets.contains(&wanted) {
                socket::measure(&sockets).await;
            }
            grpc::measure(&tonic, &wanted).await;
        });
    }
}

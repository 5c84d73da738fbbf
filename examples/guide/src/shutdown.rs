//! Serving until the process is told to stop.

use std::{io, time::Duration};

use axum::Router;
use tokio::{net::TcpListener, signal, sync::oneshot, time::sleep};

/// How long the requests that are under way have to finish.
const GRACE: Duration = Duration::from_secs(3);

/// Axum's graceful shutdown waits for every response to end, which an open stream never does. So
/// this returns after `GRACE` at the latest, and what is still open closes when `main` returns.
pub async fn serve(listener: TcpListener, app: Router) -> io::Result<()> {
    let (stop_accepting, told) = oneshot::channel();
    let server = axum::serve(listener, app).with_graceful_shutdown(async {
        let _ = told.await;
    });
    let deadline = async {
        stop_signal().await?;
        let _ = stop_accepting.send(());
        sleep(GRACE).await;
        Ok(())
    };
    tokio::select! {
        // In this order, the signals are watched before the first request is accepted.
        biased;
        outcome = deadline => outcome,
        outcome = server => outcome,
    }
}

/// Waits for Ctrl-C, or for the SIGTERM that Docker, Kubernetes and systemd send.
#[cfg(unix)]
async fn stop_signal() -> io::Result<()> {
    let mut sigterm = signal::unix::signal(signal::unix::SignalKind::terminate())?;
    tokio::select! {
        outcome = signal::ctrl_c() => outcome,
        _ = sigterm.recv() => Ok(()),
    }
}

#[cfg(not(unix))]
async fn stop_signal() -> io::Result<()> {
    signal::ctrl_c().await
}

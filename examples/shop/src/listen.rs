//! The address to listen on, which is 127.0.0.1:3000 unless `BIND` or `PORT` says otherwise.

use std::{env, net::SocketAddr, str::FromStr};

use tokio::net::TcpListener;

pub async fn from_env() -> Result<TcpListener, String> {
    let ip = setting("BIND", "127.0.0.1").ok_or("BIND is not an IP address, such as 0.0.0.0")?;
    let port = setting("PORT", "3000").ok_or("PORT is not a port")?;
    let address = SocketAddr::new(ip, port);
    let listener = TcpListener::bind(address).await;
    listener.map_err(|error| format!("cannot listen on {address} (set BIND and PORT): {error}"))
}

fn setting<T: FromStr>(name: &str, default: &str) -> Option<T> {
    match env::var_os(name).unwrap_or_default().to_str()?.trim() {
        "" => default.parse().ok(),
        text => text.parse().ok(),
    }
}

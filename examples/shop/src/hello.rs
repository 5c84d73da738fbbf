//! A page that guests see too.

use axum::response::Html;
use tower_web3auth::IdentityClaims;

/// Someone who is banned or logged out has no claims here, like any other guest.
pub async fn greet(claims: Option<IdentityClaims>) -> Html<String> {
    let name = match &claims {
        Some(claims) => claims.name().unwrap_or("friend"),
        None => "guest",
    };
    // Users choose their own names. This is enough between tags, but not in an attribute.
    let name = name.replace('&', "&amp;").replace('<', "&lt;");
    Html(format!(
        "<!doctype html><html lang=en><title>Shop</title><h1>Hello, {name}</h1></html>"
    ))
}

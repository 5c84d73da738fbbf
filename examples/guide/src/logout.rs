use std::time::SystemTime;

use axum::{Router, extract::State, routing::post};
use sqlx::PgPool;
use tower_web3auth::{AuthError, IdentityClaims};

use crate::{db, users};

const LOG_OUT: &str = "
    INSERT INTO accounts (address, logged_out_at)
    SELECT unnest($1::text[]), $2 ORDER BY 1
    ON CONFLICT (address) DO UPDATE SET logged_out_at = greatest(accounts.logged_out_at, $2)";

pub fn routes() -> Router<PgPool> {
    Router::new().route("/logout-everywhere", post(log_out))
}

async fn log_out(State(db): State<PgPool>, claims: IdentityClaims) -> Result<(), AuthError> {
    // The issuer's clock may be ahead of ours, and the caller's own token must end in any case.
    let now = SystemTime::now().max(claims.issued_at());
    let query = sqlx::query(LOG_OUT)
        .bind(users::texts(claims.own_addresses()))
        .bind(users::unix_seconds(now) + 1);
    db::run(&db, async |db| query.execute(db).await).await?;
    Ok(())
}

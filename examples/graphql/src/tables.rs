//! Creating a table when the app starts.

use sqlx::{Connection, Executor, PgConnection};

const ADVICE: &str = "Start the app once as a role that may create tables, on a server that takes \
                      writes. Then grant the usual role SELECT, INSERT and UPDATE on the table";

/// `sql` is the table's `CREATE TABLE IF NOT EXISTS`. That needs the right to create tables even if
/// this one exists, and can fail if two instances run it at once. So they look first, and take turns.
pub async fn ensure(db: &mut PgConnection, name: &str, sql: &'static str) -> sqlx::Result<()> {
    let mut turn = db.begin().await?;
    let exists = sqlx::query_scalar("SELECT to_regclass($1) IS NOT NULL").bind(name);
    if !exists.persistent(false).fetch_one(&mut *turn).await? {
        turn.execute("SELECT pg_advisory_xact_lock(1)").await?;
        turn.execute(sql).await.map_err(|error| {
            let problem = format!("the table {name} is missing and cannot be created ({error})");
            sqlx::Error::InvalidArgument(format!("{problem}. {ADVICE}"))
        })?;
    }
    turn.commit().await
}

//! Postgres: a table that Larder owns, or a user's own table whose rows read as hashes.

mod mapped;
mod owned;
mod tls;

use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool, Runtime};
pub use mapped::{Mapped, Mapping};
pub use owned::Owned;

use crate::StoreError;

const CONNECTIONS: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(5);
/// The comment that marks a table as Larder's, and gives its format.
const FORMAT: &str = "larder.dev format 1";

/// Connections to one database, opened when they are needed.
pub struct Database(Pool);

/// The error's last cause, which is where the client library puts what went wrong.
fn explain(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}

/// A server's detail line is left out, since it quotes whole rows.
impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(said) = error.as_db_error() else { return Self::Query(explain(&error)) };
        let message = said.message().chars().take(300).collect();
        // Bad data, a broken constraint, a row too large for an index, a view's check, a trigger's exception.
        let is_the_datas = ["22", "23", "54", "44", "P0001"].iter().any(|class| said.code().code().starts_with(class));
        if is_the_datas { Self::Rejected(message) } else { Self::Query(message) }
    }
}

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

/// A table's name as SQL has it.
pub fn table_name(schema: Option<&str>, table: &str) -> String {
    schema.into_iter().chain([table]).map(quoted).collect::<Vec<_>>().join(".")
}

impl Database {
    /// `connection` is a URL or `key='value'` settings, as libpq takes them. `authority` has certificates in PEM.
    pub fn new(connection: &str, authority: &str) -> Result<Self, StoreError> {
        let (mut config, connector) = tls::configure(connection, authority)?;
        config.application_name("larder").connect_timeout(TIMEOUT).tcp_user_timeout(6 * TIMEOUT);
        let pool = Pool::builder(Manager::new(config, connector)).max_size(CONNECTIONS);
        let pool = pool.create_timeout(Some(TIMEOUT)).runtime(Runtime::Tokio1).build();
        pool.map(Self).map_err(|error| StoreError::Configure(error.to_string()))
    }

    async fn client(&self) -> Result<Object, StoreError> {
        self.0.get().await.map_err(|error| StoreError::Connect(explain(&error)))
    }
}

/// Makes the table unless it is there, and refuses one that Larder did not make.
async fn create_table(client: &mut Object, table: &str, definition: &str) -> Result<(), StoreError> {
    let transaction = client.transaction().await?;
    // Every member tries this at once.
    transaction.execute("SELECT pg_advisory_xact_lock(hashtext('larder.dev'), hashtext($1))", &[&table]).await?;
    let find = "SELECT to_regclass($1) IS NOT NULL, obj_description(to_regclass($1), 'pg_class')";
    let found = transaction.query_one(find, &[&table]).await?;
    match (found.try_get(0)?, found.try_get(1)?) {
        (false, _) => {
            transaction.batch_execute(&format!("{definition}; COMMENT ON TABLE {table} IS '{FORMAT}'")).await?;
            Ok(transaction.commit().await?)
        }
        (true, Some(FORMAT)) => Ok(()),
        (true, Some(comment)) if comment.starts_with("larder.dev") => {
            Err(StoreError::Format(format!("the table {table}")))
        }
        (true, _) => Err(StoreError::Configure(format!("the table {table} exists and was not made by Larder"))),
    }
}

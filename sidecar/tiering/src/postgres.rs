//! A Postgres table that Larder owns. `docs/stores.md` describes its columns.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use deadpool_postgres::{Manager, Object, Pool, Runtime};
use tokio::sync::OnceCell;
use tokio_postgres::{Config, NoTls};

use crate::{Change, Store, StoreError, Stored};

/// The table's comment, which marks it as ours and gives its format.
const FORMAT: &str = "larder.dev format 1";
const CONNECTIONS: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(5);
/// The end of the year 9999. Postgres cannot hold every time that a TTL can reach.
const LATEST_MILLIS: u64 = 253_402_300_799_000;

pub struct Postgres {
    pool: Pool,
    /// Quoted.
    table: String,
    cache: String,
    prepared: OnceCell<()>,
}

/// The error with its causes, which is where the client library puts what the server said.
fn explain(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}

/// A server's detail line is left out, since it may quote a user's data.
fn query_error(error: tokio_postgres::Error) -> StoreError {
    StoreError::Query(error.as_db_error().map_or_else(|| explain(&error), |error| error.message().to_owned()))
}

/// A parameter cannot be an array of arrays of different lengths, so each goes in its text form.
fn array_text(items: &[String]) -> String {
    let quoted: Vec<String> =
        items.iter().map(|item| format!("\"{}\"", item.replace('\\', "\\\\").replace('"', "\\\""))).collect();
    format!("{{{}}}", quoted.join(","))
}

impl Postgres {
    pub fn new(connection: &str, table: &str, cache: &str) -> Result<Self, StoreError> {
        // The parser's own error may quote the password.
        let malformed = |_| StoreError::Configure("the Secret does not hold a valid Postgres connection URL".into());
        let mut config: Config = connection.parse().map_err(malformed)?;
        config.application_name("larder").connect_timeout(TIMEOUT).tcp_user_timeout(6 * TIMEOUT);
        let pool = Pool::builder(Manager::new(config, NoTls))
            .max_size(CONNECTIONS)
            .create_timeout(Some(TIMEOUT))
            .runtime(Runtime::Tokio1)
            .build()
            .map_err(|error| StoreError::Configure(error.to_string()))?;
        let table = format!("\"{}\"", table.replace('"', "\"\""));
        Ok(Self { pool, table, cache: cache.into(), prepared: OnceCell::new() })
    }

    async fn client(&self) -> Result<Object, StoreError> {
        let mut client = self.pool.get().await.map_err(|error| StoreError::Connect(explain(&error)))?;
        self.prepared.get_or_try_init(|| self.create_table(&mut client)).await?;
        Ok(client)
    }

    async fn create_table(&self, client: &mut Object) -> Result<(), StoreError> {
        let table = &self.table;
        let create = async {
            let transaction = client.transaction().await?;
            // Every member tries this at once.
            transaction.execute("SELECT pg_advisory_xact_lock(hashtext('larder.dev'), hashtext($1))", &[table]).await?;
            let find = "SELECT to_regclass($1) IS NOT NULL, obj_description(to_regclass($1), 'pg_class')";
            let found = transaction.query_one(find, &[table]).await?;
            if found.try_get(0)? {
                return found.try_get::<_, Option<String>>(1);
            }
            // A key may be longer than an index entry, hence the hash.
            let definition = format!(
                "CREATE TABLE {table} (
                    cache text NOT NULL,
                    key bytea NOT NULL,
                    key_hash bytea GENERATED ALWAYS AS (sha256(key)) STORED,
                    value bytea,
                    kind text NOT NULL DEFAULT 'string' CHECK (kind IN ('string', 'hash')),
                    tags text[] NOT NULL DEFAULT '{{}}',
                    expires_at timestamptz,
                    created_at timestamptz NOT NULL DEFAULT now(),
                    epoch bigint NOT NULL DEFAULT 0,
                    version bigint NOT NULL DEFAULT 0,
                    PRIMARY KEY (cache, key_hash)
                );
                COMMENT ON TABLE {table} IS '{FORMAT}'"
            );
            transaction.batch_execute(&definition).await?;
            transaction.commit().await.map(|()| Some(FORMAT.to_owned()))
        };
        match create.await.map_err(query_error)? {
            Some(comment) if comment == FORMAT => Ok(()),
            Some(comment) if comment.starts_with("larder.dev") => Err(StoreError::Format(format!("the table {table}"))),
            _ => Err(StoreError::Configure(format!("the table {table} exists and was not made by Larder"))),
        }
    }
}

#[async_trait]
impl Store for Postgres {
    async fn prepare(&self) -> Result<(), StoreError> {
        self.client().await.map(drop)
    }

    async fn load(&self, key: &[u8]) -> Result<Option<Stored>, StoreError> {
        let client = self.client().await?;
        let select = format!(
            "SELECT value, kind = 'hash', tags, (extract(epoch FROM nullif(expires_at, 'infinity')) * 1000)::bigint,
                    (extract(epoch FROM created_at) * 1000)::bigint
             FROM {} WHERE cache = $1 AND key_hash = sha256($2) AND value IS NOT NULL",
            self.table
        );
        let load = async {
            let statement = client.prepare_cached(&select).await?;
            let Some(row) = client.query_opt(&statement, &[&self.cache, &key]).await? else { return Ok(None) };
            Ok(Some(Stored {
                value: row.try_get::<_, Vec<u8>>(0)?.into(),
                is_hash: row.try_get(1)?,
                tags: row.try_get(2)?,
                expires_at: row.try_get::<_, Option<i64>>(3)?.map(|at| at.max(1) as u64),
                created_at: row.try_get::<_, i64>(4)?.max(0) as u64,
            }))
        };
        load.await.map_err(query_error)
    }

    async fn commit(&self, changes: &[Change]) -> Result<(), StoreError> {
        let client = self.client().await?;
        // Rows are locked in the order of their keys, so that an old and a new primary cannot deadlock.
        let upsert = format!(
            "INSERT INTO {} AS stored (cache, key, value, kind, tags, expires_at, created_at, epoch, version)
             SELECT $1, key, value, kind, tags::text[], expires_at, created_at, epoch, version
             FROM unnest($2::bytea[], $3::bytea[], $4::text[], $5::text[], $6::timestamptz[], $7::timestamptz[],
                         $8::bigint[], $9::bigint[]) AS new (key, value, kind, tags, expires_at, created_at, epoch, version)
             ORDER BY key
             ON CONFLICT (cache, key_hash) DO UPDATE
             SET (value, kind, tags, expires_at, created_at, epoch, version) = (excluded.value, excluded.kind,
                  excluded.tags, excluded.expires_at, excluded.created_at, excluded.epoch, excluded.version)
             WHERE (stored.epoch, stored.version) < (excluded.epoch, excluded.version)",
            self.table
        );
        let tombstone = Stored::default();
        let items = || changes.iter().map(|change| change.item.as_ref().unwrap_or(&tombstone));
        let kinds: Vec<&str> = items().map(|item| if item.is_hash { "hash" } else { "string" }).collect();
        let tags: Vec<String> = items().map(|item| array_text(&item.tags)).collect();
        let time = |millis: u64| SystemTime::UNIX_EPOCH + Duration::from_millis(millis.min(LATEST_MILLIS));
        let keys: Vec<&[u8]> = changes.iter().map(|change| &*change.key).collect();
        let values: Vec<Option<&[u8]>> = changes.iter().map(|change| Some(&*change.item.as_ref()?.value)).collect();
        let expiries: Vec<_> = items().map(|item| item.expires_at.map(time)).collect();
        let creations: Vec<_> = items().map(|item| time(item.created_at)).collect();
        let epochs: Vec<i64> = changes.iter().map(|change| change.stamp.epoch as i64).collect();
        let versions: Vec<i64> = changes.iter().map(|change| change.stamp.version as i64).collect();
        let statement = client.prepare_cached(&upsert).await.map_err(query_error)?;
        client
            .execute(
                &statement,
                &[&self.cache, &keys, &values, &kinds, &tags, &expiries, &creations, &epochs, &versions],
            )
            .await
            .map_err(query_error)?;
        Ok(())
    }
}

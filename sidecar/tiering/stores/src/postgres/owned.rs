//! A table that Larder owns.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use deadpool_postgres::Object;
use tokio::sync::OnceCell;
use tokio_postgres::Row;

use super::{Database, create_table};
use crate::{Change, Head, KEEP_MARKERS, Page, Stamp, Store, StoreError, Stored, position, store::unix_millis};

/// The end of the year 9999. Postgres cannot hold every time that a TTL can reach.
const LATEST_MILLIS: u64 = 253_402_300_799_000;
const TIDY_ROWS: u64 = 5000;
const HEAD: &str = "kind, tags, (extract(epoch FROM nullif(expires_at, 'infinity')) * 1000)::bigint,
                    (extract(epoch FROM created_at) * 1000)::bigint";

pub struct Owned {
    database: Database,
    table: String,
    cache: String,
    created: OnceCell<()>,
}

/// A parameter cannot be an array of arrays of different lengths, so each goes in its text form.
fn array_text(items: &[String]) -> String {
    let quoted: Vec<String> =
        items.iter().map(|item| format!("\"{}\"", item.replace('\\', "\\\\").replace('"', "\\\""))).collect();
    format!("{{{}}}", quoted.join(","))
}

fn time(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis.min(LATEST_MILLIS))
}

/// A row that has [`HEAD`] and then some bytes.
fn read(row: &Row) -> Result<(bytes::Bytes, Head), StoreError> {
    let head = Head {
        kind: row.try_get(0)?,
        tags: row.try_get(1)?,
        expires_at: row.try_get::<_, Option<i64>>(2)?.map(|at| at.max(1) as u64),
        created_at: row.try_get::<_, i64>(3)?.max(0) as u64,
    };
    Ok((row.try_get::<_, Vec<u8>>(4)?.into(), head))
}

impl Owned {
    /// `table` comes from [`super::table_name`].
    pub fn new(database: Database, table: String, cache: &str) -> Self {
        Self { database, table, cache: cache.into(), created: OnceCell::new() }
    }

    async fn client(&self) -> Result<Object, StoreError> {
        let (mut client, table) = (self.database.client().await?, &self.table);
        let create = async || {
            // A key may be longer than an index entry, hence the hash.
            let definition = format!(
                "CREATE TABLE {table} (
                    cache text NOT NULL,
                    key bytea NOT NULL,
                    key_hash bytea GENERATED ALWAYS AS (sha256(key)) STORED,
                    value bytea,
                    kind text NOT NULL DEFAULT 'string',
                    tags text[] NOT NULL DEFAULT '{{}}',
                    expires_at timestamptz,
                    created_at timestamptz NOT NULL DEFAULT now(),
                    epoch bigint NOT NULL DEFAULT 0,
                    version bigint NOT NULL DEFAULT 0,
                    PRIMARY KEY (cache, key_hash)
                );
                CREATE INDEX ON {table} (expires_at) WHERE expires_at IS NOT NULL"
            );
            create_table(&mut client, table, &definition).await
        };
        self.created.get_or_try_init(create).await?;
        Ok(client)
    }
}

#[async_trait]
impl Store for Owned {
    async fn check(&self) -> Result<(), StoreError> {
        Ok(self.client().await?.batch_execute(&format!("SELECT FROM {} LIMIT 0", self.table)).await?)
    }

    async fn load(&self, key: &[u8], _: u64) -> Result<Option<Stored>, StoreError> {
        let (client, table) = (self.client().await?, &self.table);
        let select = format!(
            "SELECT {HEAD}, value FROM {table} WHERE cache = $1 AND key_hash = sha256($2) AND value IS NOT NULL"
        );
        let row = client.query_opt(&client.prepare_cached(&select).await?, &[&self.cache, &key]).await?;
        row.map(|row| read(&row).map(|(value, head)| Stored { head, value })).transpose()
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        let client = self.client().await?;
        // Rows are locked in the order of their keys, so that an old and a new primary cannot deadlock.
        let upsert = format!(
            "INSERT INTO {} AS stored (cache, key, value, kind, tags, expires_at, created_at, epoch, version)
             SELECT $1, key, value, kind, tags::text[], expires_at, created_at, $8, $9
             FROM unnest($2::bytea[], $3::bytea[], $4::text[], $5::text[], $6::timestamptz[], $7::timestamptz[])
                 AS new (key, value, kind, tags, expires_at, created_at)
             ORDER BY key
             ON CONFLICT (cache, key_hash) DO UPDATE
             SET (value, kind, tags, expires_at, created_at, epoch, version) =
                 (excluded.value, excluded.kind, excluded.tags, excluded.expires_at, excluded.created_at,
                  excluded.epoch, excluded.version)
             WHERE (stored.epoch, stored.version) < (excluded.epoch, excluded.version)",
            self.table
        );
        let now = unix_millis();
        let marker = Head { kind: "string".into(), tags: Vec::new(), expires_at: Some(now), created_at: now };
        let heads = || changes.iter().map(|change| change.item.as_ref().map_or(&marker, |item| &item.head));
        let keys: Vec<&[u8]> = changes.iter().map(|change| &*change.key).collect();
        let values: Vec<Option<&[u8]>> = changes.iter().map(|change| Some(&*change.item.as_ref()?.value)).collect();
        let kinds: Vec<&str> = heads().map(|head| &*head.kind).collect();
        let tags: Vec<String> = heads().map(|head| array_text(&head.tags)).collect();
        let expiries: Vec<_> = heads().map(|head| head.expires_at.map(time)).collect();
        let creations: Vec<_> = heads().map(|head| time(head.created_at)).collect();
        let (epoch, version, statement) =
            (stamp.epoch as i64, stamp.version as i64, client.prepare_cached(&upsert).await?);
        client
            .execute(&statement, &[&self.cache, &keys, &values, &kinds, &tags, &expiries, &creations, &epoch, &version])
            .await?;
        Ok(())
    }

    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        let client = self.client().await?;
        // The inner limit bounds the rows, and the outer condition their bytes.
        let select = format!(
            "SELECT {HEAD}, key, more FROM (
                 SELECT *, lead(true, 1, false) OVER running AS more, sum(weight) OVER running - weight AS before
                 FROM (SELECT kind, tags, expires_at, created_at, key, key_hash,
                              length(key) + length(tags::text) AS weight
                       FROM {} WHERE cache = $1 AND key_hash >= $2 AND value IS NOT NULL
                       ORDER BY key_hash LIMIT $3::bigint + 1) AS limited
                 WINDOW running AS (ORDER BY key_hash)
             ) AS summed WHERE before < 1000000 ORDER BY key_hash LIMIT $3",
            self.table
        );
        let (from, count) = (from.to_be_bytes(), count.max(1) as i64);
        let rows = client.query(&client.prepare_cached(&select).await?, &[&self.cache, &&from[..], &count]).await?;
        let keys = rows.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        let more = rows.last().map_or(Ok(false), |row| row.try_get(5))?;
        Ok(Page { next: keys.last().filter(|_| more).and_then(|(key, _)| position(key).checked_add(1)), keys })
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        let delete = format!(
            "DELETE FROM {0} WHERE cache = $1 AND key_hash IN (
                 SELECT key_hash FROM {0} WHERE cache = $1 AND expires_at < $2 LIMIT {TIDY_ROWS} FOR UPDATE SKIP LOCKED)",
            self.table
        );
        let before = time(now.saturating_sub(KEEP_MARKERS.as_millis() as u64));
        Ok(self.client().await?.execute(&delete, &[&self.cache, &before]).await? == TIDY_ROWS)
    }
}

//! A table that Larder owns.

mod indexes;
mod listing;
pub(super) mod moving;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::Bytes;
use tokio_postgres::{Row, types::Type};

use self::indexes::Indexes;
use super::{
    Database, TIDY_ROWS, Tidied,
    apart::{self, Fault, Table, Terms},
    setup::{OwnTable, PATIENT, advise},
    transaction::{Done, Purpose, Statement},
};
use crate::{
    Change, Head, KEEP_MARKERS, Page, Recent, Stamp, Store, StoreError, Stored, Verdict, Wanted,
    store::{summarise, unix_millis},
};

/// The end of the year 9999. Postgres cannot hold every time that a TTL can reach.
const LATEST_MILLIS: u64 = 253_402_300_799_000;
/// Other programs may write infinite times, and tags that are NULL.
const HEAD: &str = "kind, ARRAY(SELECT tag FROM unnest(tags) AS tag WHERE tag IS NOT NULL),
    CASE WHEN expires_at < 'epoch' THEN 0 WHEN isfinite(expires_at) THEN (extract(epoch FROM expires_at) * 1000)::bigint END,
    CASE WHEN isfinite(created_at) THEN (extract(epoch FROM created_at) * 1000)::bigint ELSE 0 END";

pub struct Owned {
    database: Database,
    table: String,
    cache: String,
    /// It has been found to be there, and to be Larder's.
    is_there: AtomicBool,
    tidied: Tidied,
    indexes: Arc<Indexes>,
    /// Its rows move on to a farther store.
    is_moving: bool,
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
fn read(row: &Row) -> Result<(Bytes, Head), StoreError> {
    let head = Head {
        kind: row.try_get(0)?,
        tags: row.try_get(1)?,
        expires_at: row.try_get::<_, Option<i64>>(2)?.map(|at| at.max(1) as u64),
        created_at: row.try_get::<_, i64>(3)?.max(0) as u64,
    };
    Ok((row.try_get::<_, Vec<u8>>(4)?.into(), head))
}

fn definition(table: &str) -> Vec<String> {
    // A key may be longer than an index entry, hence the hash.
    let columns = "cache text NOT NULL, key bytea NOT NULL, key_hash bytea GENERATED ALWAYS AS (sha256(key)) STORED, \
        value bytea, kind text NOT NULL DEFAULT 'string', tags text[] NOT NULL DEFAULT '{}', expires_at timestamptz, \
        created_at timestamptz NOT NULL DEFAULT now(), epoch bigint NOT NULL DEFAULT 0, \
        version bigint NOT NULL DEFAULT 0, PRIMARY KEY (cache, key_hash)";
    let mut statements = vec![
        format!("CREATE TABLE {table} ({columns})"),
        format!("CREATE INDEX ON {table} (expires_at) WHERE expires_at IS NOT NULL"),
    ];
    statements.extend(indexes::of_new_table(table));
    statements
}

impl Owned {
    /// `table` comes from [`super::table_name`].
    pub fn new(database: Database, table: String, cache: &str) -> Self {
        let (is_there, tidied, indexes) = Default::default();
        Self { database, table, cache: cache.into(), is_there, tidied, indexes, is_moving: false }
    }

    async fn ensure(&self) -> Result<(), StoreError> {
        if self.is_there.load(Relaxed) { Ok(()) } else { self.check().await }
    }

    /// A statement whose `$1` is the cache.
    fn statement(&self, sql: String) -> Statement<'_> {
        Statement::new(sql).with(&self.cache, Type::TEXT)
    }

    async fn run(&self, purpose: Purpose, statement: Statement<'_>) -> Result<Done, StoreError> {
        self.ensure().await?;
        Ok(self.database.run(purpose, statement).await?)
    }
}

#[async_trait]
impl Table for Owned {
    async fn attempt(&self, terms: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault> {
        let (table, renewal) = (&self.table, if self.is_moving { ", stored_at = now()" } else { "" });
        // Rows are locked in the order of their keys, so that an old and a new primary cannot deadlock.
        let upsert = format!(
            "INSERT INTO {table} AS stored (cache, key, value, kind, tags, expires_at, created_at, epoch, version)
             SELECT $1, key, value, kind, tags::text[], expires_at, created_at, $8, $9
             FROM unnest($2, $3, $4, $5, $6, $7) AS new (key, value, kind, tags, expires_at, created_at)
             ORDER BY key
             ON CONFLICT (cache, key_hash) DO UPDATE
             SET (value, kind, tags, expires_at, created_at, epoch, version) =
                 (excluded.value, excluded.kind, excluded.tags, excluded.expires_at, excluded.created_at,
                  excluded.epoch, excluded.version){renewal}
             WHERE (stored.epoch, stored.version) < (excluded.epoch, excluded.version) OR stored.epoch = ANY($10)"
        );
        let (now, (epoch, version, foreign)) = (unix_millis(), terms.as_bigints());
        let marker = Head { kind: "string".into(), tags: Vec::new(), expires_at: Some(now), created_at: now };
        let heads =
            Vec::from_iter(changes.iter().map(|change| change.item.as_ref().map_or(&marker, |item| &item.head)));
        let keys = Vec::from_iter(changes.iter().map(|change| &*change.key));
        let upsert = (self.statement(upsert).with(&keys, Type::BYTEA_ARRAY))
            .with(Vec::from_iter(changes.iter().map(|it| Some(&*it.item.as_ref()?.value))), Type::BYTEA_ARRAY)
            .with(Vec::from_iter(heads.iter().map(|head| &*head.kind)), Type::TEXT_ARRAY)
            .with(Vec::from_iter(heads.iter().map(|head| array_text(&head.tags))), Type::TEXT_ARRAY)
            .with(Vec::from_iter(heads.iter().map(|head| head.expires_at.map(time))), Type::TIMESTAMPTZ_ARRAY)
            .with(Vec::from_iter(heads.iter().map(|head| time(head.created_at))), Type::TIMESTAMPTZ_ARRAY)
            .with(epoch, Type::INT8)
            .with(version, Type::INT8)
            .with(foreign, Type::INT8_ARRAY);
        let done = self.database.run(Purpose::Write(terms.lock_wait), upsert).await;
        if done.map_err(|failed| Fault::of(failed, |_| None))?.count == changes.len() as u64 {
            return Ok(vec![Verdict::Stored; changes.len()]);
        }

        let find = format!(
            "SELECT key, epoch, version FROM {table}
             WHERE cache = $1 AND key_hash = ANY(ARRAY(SELECT sha256(key) FROM unnest($2) AS key))"
        );
        let found = self.run(Purpose::Read, self.statement(find).with(&keys, Type::BYTEA_ARRAY)).await?;
        let mut stamps = HashMap::<&[u8], (i64, i64)>::new();
        for row in &found.rows {
            stamps.insert(row.try_get(0)?, (row.try_get(1)?, row.try_get(2)?));
        }
        let verdict = |key: &&[u8]| match stamps.get(key) {
            Some(&stored) if stored == (epoch, version) => Verdict::Stored,
            Some(&stored) if stored > (epoch, version) => Verdict::Superseded(vec![stored.0 as u64]),
            _ => Verdict::Conflict("a trigger, a policy or another program has left the change without effect".into()),
        };
        Ok(keys.iter().map(verdict).collect())
    }
}

#[async_trait]
impl Store for Owned {
    async fn check(&self) -> Result<(), StoreError> {
        self.verify(false).await
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        let (table, role) = (&self.table, self.database.role(writes).await?);
        role.require(12, "a table of Larder's")?;
        OwnTable { name: table, definition }.ensure(&self.database, &role, writes).await?;
        let select =
            Statement::new(format!("SELECT {HEAD}, cache, key, key_hash, value, epoch, version FROM {table} LIMIT 0"));
        self.database
            .run(if writes { PATIENT } else { Purpose::Read }, select)
            .await
            .map_err(|failed| advise(failed, table, &role))?;
        if writes && self.is_moving {
            self.ensure_ages().await?;
        }
        if self.warning().is_some() {
            self.survey_indexes().await?;
        }
        self.is_there.store(true, Relaxed);
        Ok(())
    }

    async fn load(&self, key: &[u8], _: u64) -> Result<Option<Stored>, StoreError> {
        let table = &self.table;
        let select = format!(
            "SELECT {HEAD}, value FROM {table} WHERE cache = $1 AND key_hash = sha256($2) AND value IS NOT NULL"
        );
        let done = self.run(Purpose::Read, self.statement(select).with(key, Type::BYTEA)).await?;
        done.rows.first().map(|row| read(row).map(|(value, head)| Stored { head, value })).transpose()
    }

    async fn load_all(&self, keys: &[Bytes], _: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        let select = format!(
            "SELECT {HEAD}, value, place FROM unnest($2) WITH ORDINALITY AS asked (name, place)
             JOIN {} ON cache = $1 AND key_hash = sha256(name) WHERE value IS NOT NULL",
            self.table
        );
        let select = self.statement(select).with(Vec::from_iter(keys.iter().map(|key| &**key)), Type::BYTEA_ARRAY);
        let mut found = vec![None; keys.len()];
        for row in &self.run(Purpose::Read, select).await?.rows {
            let ((value, head), place) = (read(row)?, row.try_get::<_, i64>(5)? as usize);
            found.get_mut(place.wrapping_sub(1)).map(|slot| slot.replace(Stored { head, value }));
        }
        Ok(found)
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        self.newest(from, count).await
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        summarise(self.settle(stamp, changes, &[]).await?)
    }

    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        self.ensure().await?;
        apart::settle(self, stamp, changes, foreign).await
    }

    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        self.page(from, count).await
    }

    async fn find(&self, wanted: &Wanted, from: u64, count: usize) -> Result<Page, StoreError> {
        match self.page_by_index(wanted, from, count).await? {
            Some(page) => Ok(page),
            None => self.page(from, count).await,
        }
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        if self.tidied.holds_at(now) {
            return Ok(false);
        }
        self.mend_indexes().await?;
        // Any other row that has ended may hide an older item in the farther store.
        let only = if self.is_moving { moving::HAS_LEFT } else { "true" };
        let delete = format!(
            "DELETE FROM {0} WHERE cache = $1 AND key_hash IN (
                 SELECT key_hash FROM {0} WHERE cache = $1 AND expires_at < $2 AND {only}
                 LIMIT {TIDY_ROWS} FOR UPDATE SKIP LOCKED)",
            self.table
        );
        let before = time(now.saturating_sub(KEEP_MARKERS.as_millis() as u64));
        let done = self.run(PATIENT, self.statement(delete).with(before, Type::TIMESTAMPTZ)).await?;
        Ok(self.tidied.note(now, done.count))
    }

    fn warning(&self) -> Option<String> {
        self.indexes.warning()
    }
}

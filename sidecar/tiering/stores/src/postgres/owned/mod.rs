//! A table that Larder owns.

mod claim;
mod format;
mod indexes;
mod listing;
pub(super) mod moving;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use bytes::Bytes;
use tokio_postgres::{Row, types::Type};
use xxhash_rust::xxh3::xxh3_64;

use self::{
    format::{Migration, definition},
    indexes::Indexes,
};
use super::{
    Database, TIDY_ROWS, Tidied,
    faults::{as_bigints, purpose},
    setup::{OwnTable, PATIENT, advise},
    time,
    transaction::{Done, Purpose, Statement},
};
use crate::{
    Change, Claim, Fields, Found, Head, KEEP_MARKERS, Page, Recent, Rival, Stamp, Store, StoreError, Stored, Verdict,
    Wanted,
    blame::{Attempts, Blame, Fault, Terms},
    store::{summarise, unix_millis},
};

/// Other programs may write infinite times, and tags that are NULL.
const HEAD: &str = "kind, ARRAY(SELECT tag FROM unnest(tags) AS tag WHERE tag IS NOT NULL),
    CASE WHEN expires_at < 'epoch' THEN 0 WHEN isfinite(expires_at) THEN (extract(epoch FROM expires_at) * 1000)::bigint END,
    CASE WHEN isfinite(created_at) THEN (extract(epoch FROM created_at) * 1000)::bigint ELSE 0 END";

pub struct Owned {
    database: Database,
    table: String,
    cache: String,
    /// The table has been found to be there, and to be Larder's.
    is_there: AtomicBool,
    tidied: Tidied,
    indexes: Arc<Indexes>,
    migration: Migration,
    blame: Blame,
    /// The table's rows move on to a farther store.
    is_moving: bool,
}

/// A parameter cannot be an array of arrays of different lengths, so each goes in its text form.
fn array_text(items: &[String]) -> String {
    let quoted: Vec<String> =
        items.iter().map(|item| format!("\"{}\"", item.replace('\\', "\\\\").replace('"', "\\\""))).collect();
    format!("{{{}}}", quoted.join(","))
}

/// A row that has [`HEAD`] and then some bytes.
fn read(row: &Row) -> Result<(Bytes, Head), StoreError> {
    let head = Head {
        kind: row.try_get(0)?,
        tags: row.try_get(1)?,
        expires_at: row.try_get::<_, Option<i64>>(2)?.map(|at| at.max(1) as u64),
        created_at: row.try_get::<_, i64>(3)?.max(0) as u64,
        version: None,
    };
    Ok((row.try_get::<_, Vec<u8>>(4)?.into(), head))
}

/// What `item_version` has after the stamp: the version, and a hash by which a change to the value by hand shows.
fn version_and_hash(item: &Stored) -> (Option<i64>, i64) {
    (item.head.version.map(|version| version as i64), xxh3_64(&item.value) as i64)
}

/// The item of a row that has [`Owned::version_column`].
fn with_version(row: &Row, head: Head, value: Bytes) -> Result<Stored, StoreError> {
    let version = match row.try_get::<_, Option<Vec<Option<i64>>>>("its_version")?.as_deref() {
        Some(&[Some(version), Some(hash)]) if hash as u64 == xxh3_64(&value) => Some(version as u64),
        _ => None,
    };
    Ok(Stored { head: Head { version, ..head }, value })
}

impl Owned {
    /// `table` comes from [`super::table_name`].
    pub fn new(database: Database, table: String, cache: &str) -> Self {
        Self {
            database,
            table,
            cache: cache.into(),
            is_there: false.into(),
            tidied: Tidied::default(),
            indexes: Arc::default(),
            migration: Migration::default(),
            blame: Blame::default(),
            is_moving: false,
        }
    }

    async fn ensure(&self) -> Result<(), StoreError> {
        if self.is_there.load(Relaxed) { Ok(()) } else { self.check().await }
    }

    /// The item's version, if that was written with the row's present stamp. A writer that knows nothing of the
    /// column leaves an older one.
    fn version_column(&self) -> &'static str {
        match self.migration.has_versions() {
            true => "CASE WHEN item_version[1:2] = ARRAY[epoch, version] THEN item_version[3:4] END AS its_version",
            false => "NULL::bigint[] AS its_version",
        }
    }

    /// A statement whose `$1` is the cache.
    fn statement(&self, sql: String) -> Statement<'_> {
        Statement::new(sql).with(&self.cache, Type::TEXT)
    }

    async fn run(&self, purpose: Purpose, statement: Statement<'_>) -> Result<Done, StoreError> {
        self.ensure().await?;
        Ok(self.database.run(purpose, statement).await?)
    }

    fn upsert<'a>(&'a self, terms: Terms<'_>, changes: &[&'a Change]) -> Statement<'a> {
        let table = &self.table;
        let renewal = if self.is_moving { ", stored_at = now()" } else { "" };
        let [column, value, update] = match self.migration.has_versions() {
            true => [
                ", item_version",
                ", ARRAY[$8, $9, item_version, value_hash]",
                ", item_version = excluded.item_version",
            ],
            false => [""; 3],
        };
        // Rows are locked in the order of their keys, so that an old and a new primary cannot deadlock.
        let upsert = format!(
            "INSERT INTO {table} AS stored (cache, key, value, kind, tags, expires_at, created_at, epoch, version{column})
             SELECT $1, key, value, kind, tags::text[], expires_at, created_at, $8, $9{value}
             FROM unnest($2, $3, $4, $5, $6, $7, $11, $12)
                 AS new (key, value, kind, tags, expires_at, created_at, item_version, value_hash)
             ORDER BY key
             ON CONFLICT (cache, key_hash) DO UPDATE
             SET (value, kind, tags, expires_at, created_at, epoch, version) =
                 (excluded.value, excluded.kind, excluded.tags, excluded.expires_at, excluded.created_at,
                  excluded.epoch, excluded.version){renewal}{update}
             WHERE (stored.epoch, stored.version) < (excluded.epoch, excluded.version) OR stored.epoch = ANY($10)"
        );
        let now = unix_millis();
        let (epoch, version, foreign) = as_bigints(terms);
        let heads = || changes.iter().map(|change| change.item.as_ref().map(|item| &item.head));
        // A delete leaves a marker, which is a string that has just expired.
        let kinds = heads().map(|head| head.map_or("string", |head| &head.kind));
        let tags = heads().map(|head| array_text(head.map_or(&[], |head| &head.tags)));
        let expiries = heads().map(|head| head.map_or(Some(now), |head| head.expires_at).map(time));
        let creations = heads().map(|head| time(head.map_or(now, |head| head.created_at)));
        let (versions, hashes): (Vec<_>, Vec<_>) =
            changes.iter().map(|change| change.item.as_ref().map(version_and_hash).unwrap_or_default()).unzip();
        self.statement(upsert)
            .with(Vec::from_iter(changes.iter().map(|change| &*change.key)), Type::BYTEA_ARRAY)
            .with(Vec::from_iter(changes.iter().map(|it| Some(&*it.item.as_ref()?.value))), Type::BYTEA_ARRAY)
            .with(Vec::from_iter(kinds), Type::TEXT_ARRAY)
            .with(Vec::from_iter(tags), Type::TEXT_ARRAY)
            .with(Vec::from_iter(expiries), Type::TIMESTAMPTZ_ARRAY)
            .with(Vec::from_iter(creations), Type::TIMESTAMPTZ_ARRAY)
            .with(epoch, Type::INT8)
            .with(version, Type::INT8)
            .with(foreign, Type::INT8_ARRAY)
            .with(versions, Type::INT8_ARRAY)
            .with(hashes, Type::INT8_ARRAY)
    }
}

#[async_trait]
impl Attempts for Owned {
    async fn attempt(&self, terms: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault> {
        let done = self.database.run(purpose(terms), self.upsert(terms, changes)).await;
        if done.map_err(|failed| failed.into_fault(|_| None))?.count == changes.len() as u64 {
            return Ok(vec![Verdict::Stored; changes.len()]);
        }
        let table = &self.table;
        let (epoch, version, _) = as_bigints(terms);
        let keys = Vec::from_iter(changes.iter().map(|change| &*change.key));
        let find = format!(
            "SELECT key, epoch, version FROM {table}
             WHERE cache = $1 AND key_hash = ANY(ARRAY(SELECT sha256(key) FROM unnest($2) AS key))"
        );
        let found = self.run(Purpose::Read, self.statement(find).with(&keys, Type::BYTEA_ARRAY)).await?;
        let mut stamps = HashMap::<&[u8], (i64, i64)>::new();
        for row in &found.rows {
            stamps.insert(row.try_get(0)?, (row.try_get(1)?, row.try_get(2)?));
        }
        let verdict = |(index, key): (usize, &&[u8])| match stamps.get(key) {
            Some(&stored) if stored == (epoch, version) => Ok(Verdict::Stored),
            Some(&stored) if stored > (epoch, version) => Ok(Verdict::Superseded(vec![stored.0 as u64])),
            _ => {
                let reason = "a trigger, a policy or another program has left the change without effect";
                Err(Fault::Change(Some(index), Verdict::Conflict(reason.into())))
            }
        };
        keys.iter().enumerate().map(verdict).collect()
    }

    async fn verify_writes(&self) -> Result<(), StoreError> {
        self.verify(true).await
    }

    /// Inserts a row, and then updates it.
    async fn trial_write(&self, terms: Terms<'_>, _: &Change) -> bool {
        let item = Stored { head: Head { kind: "string".into(), ..Head::default() }, value: "trial".into() };
        let key = format!("larder-trial-{:x}", fastrand::u64(..));
        let change = Change { key: key.into(), item: Some(item), fields: Fields::WHOLE };
        let upsert = |version| self.upsert(Terms { stamp: Stamp { version, ..terms.stamp }, ..terms }, &[&change]);
        matches!(self.database.rehearse(purpose(terms), vec![upsert(1), upsert(2)]).await, Ok(1))
    }
}

#[async_trait]
impl Store for Owned {
    async fn check(&self) -> Result<(), StoreError> {
        self.verify(false).await
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        let table = &self.table;
        let role = self.database.role(writes).await?;
        role.require(12, "a table of Larder's")?;
        OwnTable { name: table, definition }.ensure(&self.database, &role, writes).await?;
        let select =
            Statement::new(format!("SELECT {HEAD}, cache, key, key_hash, value, epoch, version FROM {table} LIMIT 0"));
        self.database
            .run(if writes { PATIENT } else { Purpose::Read }, select)
            .await
            .map_err(|failed| advise(failed, table, &role))?;
        if writes {
            self.migrate(&role).await?;
        } else {
            self.survey_format().await?;
        }
        if writes && self.is_moving {
            self.ensure_ages().await?;
        }
        if self.indexes.warning().is_some() {
            self.survey_indexes().await?;
        }
        self.is_there.store(true, Relaxed);
        Ok(())
    }

    async fn load(&self, key: &[u8], _: u64) -> Result<Option<Stored>, StoreError> {
        self.ensure().await?;
        let table = &self.table;
        let select = format!(
            "SELECT {HEAD}, value, {} FROM {table} WHERE cache = $1 AND key_hash = sha256($2) AND value IS NOT NULL",
            self.version_column()
        );
        let done = self.run(Purpose::Read, self.statement(select).with(key, Type::BYTEA)).await?;
        done.rows.first().map(|row| read(row).and_then(|(value, head)| with_version(row, head, value))).transpose()
    }

    async fn fetch_many(&self, keys: &[Bytes], _: u64, bytes: usize) -> Result<Vec<Option<Found>>, StoreError> {
        self.ensure().await?;
        let select = format!(
            "SELECT {HEAD}, CASE WHEN fits THEN value ELSE '' END, place, fits, {} FROM (
                 SELECT *, sum(length(value)) OVER (ORDER BY place) <= {bytes} AS fits
                 FROM unnest($2) WITH ORDINALITY AS asked (name, place)
                 JOIN {} ON cache = $1 AND key_hash = sha256(name) WHERE value IS NOT NULL) AS found",
            self.version_column(),
            self.table
        );
        let select = self.statement(select).with(Vec::from_iter(keys.iter().map(|key| &**key)), Type::BYTEA_ARRAY);
        let mut found = Vec::from_iter(keys.iter().map(|_| Some(Found::Nothing)));
        for row in &self.run(Purpose::Read, select).await?.rows {
            let (value, head) = read(row)?;
            let fits: bool = row.try_get(6)?;
            if let Some(slot) = found.get_mut((row.try_get::<_, i64>(5)? as usize).wrapping_sub(1)) {
                *slot = fits.then_some(Found::Item(with_version(row, head, value)?));
            }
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
        self.blame.settle(self, stamp, changes, foreign).await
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
        Ok(self.tidied.note(now, done.count >= TIDY_ROWS))
    }

    async fn claim(&self, claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
        self.make_claim(claim).await
    }

    fn warning(&self) -> Option<String> {
        let both = [self.migration.warning(), self.indexes.warning()];
        both.into_iter().flatten().reduce(|first, second| format!("{first} Also, {second}"))
    }
}

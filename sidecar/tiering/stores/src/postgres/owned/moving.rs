//! A table whose rows move on to a farther store, and come back.
//!
//! A row that has left stays for a day without its value, as a delete does, so that its stamp holds late writes back.
//! Its kind is then `moved`, or `buried` if it had been deleted or had expired.

use std::collections::HashMap;

use bytes::Bytes;
use tokio_postgres::{Row, types::Type};

use super::{HEAD, Owned, read, time, version_and_hash, with_version};
use crate::{
    Head, Stamp, StoreError, Stored,
    postgres::{
        TIDY_ROWS,
        setup::{PATIENT, mend},
        transaction::{Purpose, Statement},
    },
};

pub(super) const HAS_LEFT: &str = "(kind IN ('moved', 'buried'))";
/// What a row counts for.
const WEIGHT: &str = "(100 + length(key) + coalesce(length(value), 0))";
/// A table with more rows has its size reckoned from so many.
const SAMPLE: i64 = 20_000;

/// What the table says of a key.
pub enum Place<T> {
    Here(T),
    Deleted,
    /// The farther store has it, with this stamp.
    Moved(Stamp),
    /// If the farther store has it, it has done so for a day.
    Unknown,
}

/// Which rows are to leave. Times are in Unix milliseconds.
pub enum Due {
    /// The oldest, for so many bytes, and all that were stored before that time.
    Old { excess: u64, before: u64 },
    /// The rows that were deleted or expired before this time.
    Ended(u64),
}

/// A row as it was read.
pub struct Resident {
    pub key: Bytes,
    pub stamp: Stamp,
    /// `None` if it is deleted.
    pub item: Option<Stored>,
    /// The transaction that wrote it, by which any later change shows.
    writer: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Moved,
    Buried,
    /// The row goes to the back of the queue.
    Stays,
}

/// A row that has [`HEAD`], some bytes, whether its value is NULL, and its stamp.
fn read_place(row: &Row) -> Result<(Bytes, Place<Head>), StoreError> {
    let (bytes, head) = read(row)?;
    let place = match row.try_get(5)? {
        false => Place::Here(head),
        true if head.kind == "moved" => Place::Moved(read_stamp(row)?),
        true => Place::Deleted,
    };
    Ok((bytes, place))
}

fn read_stamp(row: &Row) -> Result<Stamp, StoreError> {
    Ok(Stamp { epoch: row.try_get::<_, i64>(6)? as u64, version: row.try_get::<_, i64>(7)? as u64 })
}

impl Owned {
    pub(crate) fn moving(self) -> Self {
        Self { is_moving: true, ..self }
    }

    /// Gives the table the column that says when each row was last used.
    pub(super) async fn ensure_ages(&self) -> Result<(), StoreError> {
        let table = &self.table;
        match self.database.run(Purpose::Read, Statement::new(format!("SELECT stored_at FROM {table} LIMIT 0"))).await {
            Err(failed) if failed.is_among(&["42703"]) => {}
            found => return Ok(found.map(drop)?),
        }
        let add = format!("ALTER TABLE {table} ADD COLUMN IF NOT EXISTS stored_at timestamptz NOT NULL DEFAULT now()");
        match self.database.run(PATIENT, Statement::new(&add)).await {
            Err(failed) if failed.is_among(&["42501"]) => {
                Err(mend(&format!("moveDown needs another column in {table}"), &format!("{add};")))
            }
            added => Ok(added.map(drop)?),
        }
    }

    pub(crate) async fn locate(&self, key: &[u8]) -> Result<Place<Stored>, StoreError> {
        let select = format!(
            "SELECT {HEAD}, coalesce(value, ''), value IS NULL, epoch, version, {} FROM {}
             WHERE cache = $1 AND key_hash = sha256($2)",
            self.version_column(),
            self.table
        );
        let done = self.run(Purpose::Read, self.statement(select).with(key, Type::BYTEA)).await?;
        Ok(match done.rows.first().map(read_place).transpose()? {
            Some((value, Place::Here(head))) => Place::Here(with_version(done.only()?, head, value)?),
            Some((_, Place::Deleted)) => Place::Deleted,
            Some((_, Place::Moved(stamp))) => Place::Moved(stamp),
            _ => Place::Unknown,
        })
    }

    /// For those of the keys that have a row.
    pub(crate) async fn locate_all(&self, keys: Vec<&[u8]>) -> Result<HashMap<Bytes, Place<Head>>, StoreError> {
        let select = format!(
            "SELECT {HEAD}, key, value IS NULL, epoch, version FROM {}
             WHERE cache = $1 AND key_hash = ANY(ARRAY(SELECT sha256(name) FROM unnest($2) AS name))",
            self.table
        );
        let done = self.run(Purpose::Read, self.statement(select).with(keys, Type::BYTEA_ARRAY)).await?;
        done.rows.iter().map(read_place).collect()
    }

    /// The bytes of the rows that have not left.
    pub(crate) async fn size(&self) -> Result<u64, StoreError> {
        let select = format!(
            "SELECT count(*), coalesce(sum(weight), 0)::int8, max(place COLLATE \"C\") FROM (
                 SELECT CASE WHEN {HAS_LEFT} THEN 0 ELSE {WEIGHT} END AS weight, encode(substr(key_hash, 1, 8), 'hex') AS place
                 FROM {} WHERE cache = $1 ORDER BY key_hash LIMIT {SAMPLE}) AS sample",
            self.table
        );
        let done = self.run(Purpose::Read, self.statement(select)).await?;
        let (row, bytes) = (done.only()?, done.only()?.try_get::<_, i64>(1)? as u64);
        let reach = row.try_get::<_, Option<&str>>(2)?.and_then(|place| u64::from_str_radix(place, 16).ok());
        let reach = reach.filter(|_| row.try_get::<_, i64>(0).is_ok_and(|count| count == SAMPLE));
        Ok(reach.map_or(bytes, |reach| (bytes as f64 * u64::MAX as f64 / reach.max(1) as f64) as u64))
    }

    /// The first of them, up to about `room` bytes.
    pub(crate) async fn due(&self, due: Due, room: usize) -> Result<Vec<Resident>, StoreError> {
        let (order, excess, before) = match due {
            Due::Old { excess, before } => ("stored_at", excess, before),
            Due::Ended(before) => ("expires_at", 0, before),
        };
        let only = if excess > 0 { "true".into() } else { format!("{order} < $2") };
        let select = format!(
            "SELECT {HEAD}, key, value, epoch, version, writer, {} FROM (
                 SELECT *, sum(weight) OVER (ORDER BY {order}, key_hash) - weight AS ahead FROM (
                     SELECT *, xmin::text AS writer, {WEIGHT} AS weight FROM {}
                     WHERE cache = $1 AND NOT {HAS_LEFT} AND {only} ORDER BY {order} LIMIT {TIDY_ROWS}) AS oldest
             ) AS summed WHERE ahead < {room} AND (ahead < {excess} OR {order} < $2)",
            self.version_column(),
            self.table
        );
        let done = self.run(Purpose::Read, self.statement(select).with(time(before), Type::TIMESTAMPTZ)).await?;
        let resident = |row: &Row| {
            let ((key, head), value) = (read(row)?, row.try_get::<_, Option<Vec<u8>>>(5)?);
            let item = value.map(|value| with_version(row, head, value.into())).transpose()?;
            Ok(Resident { key, stamp: read_stamp(row)?, item, writer: row.try_get(8)? })
        };
        done.rows.iter().map(resident).collect()
    }

    /// Passes over a row that has changed since it was read. Returns how many it has not.
    pub(crate) async fn settle_fates(&self, rows: Vec<&Resident>, fate: Fate) -> Result<u64, StoreError> {
        let change = match fate {
            Fate::Moved => "value = NULL, kind = 'moved', tags = '{}', expires_at = now()",
            Fate::Buried => "value = NULL, kind = 'buried', tags = '{}', expires_at = now()",
            Fate::Stays => "stored_at = now()",
        };
        let update = format!(
            "UPDATE {0} SET {change} WHERE cache = $1 AND key_hash = ANY(ARRAY(
                 SELECT stored.key_hash FROM unnest($2, $3) AS seen (name, writer)
                 JOIN {0} AS stored ON stored.cache = $1 AND stored.key_hash = sha256(name) AND stored.xmin::text = writer
                 FOR UPDATE OF stored SKIP LOCKED))",
            self.table
        );
        let update = (self.statement(update).with(Vec::from_iter(rows.iter().map(|row| &*row.key)), Type::BYTEA_ARRAY))
            .with(Vec::from_iter(rows.iter().map(|row| &*row.writer)), Type::TEXT_ARRAY);
        if rows.is_empty() { Ok(0) } else { Ok(self.run(PATIENT, update).await?.count) }
    }

    /// Sends the rows to the back of the queue. Only those in its older half are worth a write.
    pub(crate) async fn renew(&self, keys: &[Bytes]) -> Result<(), StoreError> {
        let update = format!(
            "UPDATE {0} SET stored_at = now() WHERE cache = $1 AND key_hash = ANY(ARRAY(
                 SELECT key_hash FROM {0}
                 WHERE cache = $1 AND key_hash = ANY(ARRAY(SELECT sha256(name) FROM unnest($2) AS name))
                     AND value IS NOT NULL AND stored_at <= (
                         SELECT now() - (now() - min(stored_at)) / 2 FROM {0} WHERE cache = $1 AND NOT {HAS_LEFT})
                 FOR UPDATE SKIP LOCKED))",
            self.table
        );
        let keys = Vec::from_iter(keys.iter().map(|key| &**key));
        self.run(PATIENT, self.statement(update).with(keys, Type::BYTEA_ARRAY)).await.map(drop)
    }

    /// The item keeps its stamp, and takes the place of no row but the one that it left behind.
    pub(crate) async fn bring_back(&self, key: &[u8], stamp: Stamp, item: &Stored) -> Result<(), StoreError> {
        let [column, value] =
            if self.migration.has_versions() { [", item_version", ", ARRAY[$8, $9, $10, $11]"] } else { [""; 2] };
        let insert = format!(
            "INSERT INTO {} AS stored (cache, key, value, kind, tags, expires_at, created_at, epoch, version{column})
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9{value}) ON CONFLICT (cache, key_hash) DO UPDATE
             SET (value, kind, tags, expires_at, created_at, stored_at) =
                 (excluded.value, excluded.kind, excluded.tags, excluded.expires_at, excluded.created_at, now())
             WHERE stored.kind = 'moved' AND (stored.epoch, stored.version) = (excluded.epoch, excluded.version)",
            self.table
        );
        let head = &item.head;
        let (version, hash) = version_and_hash(item);
        let insert = (self.statement(insert).with(key, Type::BYTEA).with(&*item.value, Type::BYTEA))
            .with(&head.kind, Type::TEXT)
            .with(&head.tags, Type::TEXT_ARRAY)
            .with(head.expires_at.map(time), Type::TIMESTAMPTZ)
            .with(time(head.created_at), Type::TIMESTAMPTZ)
            .with(stamp.epoch as i64, Type::INT8)
            .with(stamp.version as i64, Type::INT8)
            .with(version, Type::INT8)
            .with(hash, Type::INT8);
        self.run(PATIENT, insert).await.map(drop)
    }
}

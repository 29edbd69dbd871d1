//! A user's table has no place for stamps, so they are kept in one of Larder's, in the same transaction.
//!
//! A fence orders one cache's own primaries, and its target names the table and the cache. The first release had one
//! target for all caches of a table, and its sidecars meet these in a rollout. So that shared fence is raised too, to
//! hold them back, and one that they have raised holds back an earlier epoch. Version 0 marks it as not theirs.

use std::collections::HashMap;

use tokio_postgres::types::Type;

use crate::{
    KEEP_MARKERS, StoreError,
    postgres::{
        TIDY_ROWS,
        apart::Terms,
        setup::OwnTable,
        transaction::{Done, Statement},
    },
};

pub const TABLE: OwnTable = OwnTable { name: "larder_fences", definition };

fn definition(name: &str) -> Vec<String> {
    vec![format!(
        "CREATE TABLE {name} (target text, key_hash bytea, epoch bigint NOT NULL, version bigint NOT NULL, \
         written_at timestamptz NOT NULL, PRIMARY KEY (target, key_hash))"
    )]
}

pub struct Fences<'a> {
    pub table: &'a str,
    /// Without one, the shared fence is the only one.
    pub cache: Option<u64>,
}

impl Fences<'_> {
    /// The first raises the keys' fences, which stay locked. The last gives what [`later_epochs`] reads.
    pub fn raise<'k>(&self, terms: Terms, keys: &'k Vec<&'k [u8]>) -> [Statement<'k>; 2] {
        let own = self.cache.map_or(self.table.into(), |cache| format!("{} {cache:016x}", self.table));
        let targets = Vec::from_iter(self.cache.map(|_| self.table.to_owned()).into_iter().chain([own.clone()]));
        let raise = "INSERT INTO larder_fences AS fence
            SELECT target, sha256(key), $4, CASE WHEN target = $1 THEN $5 ELSE 0 END, now()
            FROM unnest($2) AS target, unnest($3) AS key ORDER BY target, key
            ON CONFLICT (target, key_hash) DO UPDATE SET (epoch, version, written_at) = ($4, excluded.version, now())
            WHERE (fence.epoch, fence.version) < ($4, excluded.version) OR fence.epoch = ANY($6)
                OR (fence.epoch, fence.version) = ($4, 0) AND fence.written_at < now() - interval '1 hour'";
        let find = "SELECT key, epoch FROM unnest($3) AS key JOIN larder_fences ON key_hash = sha256(key)
            WHERE target = ANY($2) AND epoch <> ALL($6)
                AND CASE WHEN target = $1 THEN (epoch, version) > ($4, $5) ELSE epoch > $4 AND version > 0 END";
        let (epoch, version, foreign) = terms.as_bigints();
        [raise, find].map(|sql| {
            (Statement::new(sql).with(own.clone(), Type::TEXT).with(targets.clone(), Type::TEXT_ARRAY))
                .with(keys, Type::BYTEA_ARRAY)
                .with(epoch, Type::INT8)
                .with(version, Type::INT8)
                .with(foreign.clone(), Type::INT8_ARRAY)
        })
    }

    /// It removes the table's old fences, whichever cache they are of.
    pub fn tidy(&self, now: u64) -> Statement<'_> {
        let sql = format!(
            "DELETE FROM larder_fences WHERE (target, key_hash) IN (
                 SELECT target, key_hash FROM larder_fences
                 WHERE (target = $1 OR starts_with(target, $1 || ' ')) AND written_at < to_timestamp($2)
                 LIMIT {TIDY_ROWS} FOR UPDATE SKIP LOCKED)"
        );
        let before = (now / 1000).saturating_sub(KEEP_MARKERS.as_secs()) as i64;
        Statement::new(sql).with(self.table, Type::TEXT).with(before, Type::INT8)
    }
}

/// For each key that is held back, the epochs that do it.
pub fn later_epochs(found: &Done) -> Result<HashMap<Vec<u8>, Vec<u64>>, StoreError> {
    let mut later = HashMap::<Vec<u8>, Vec<u64>>::new();
    for row in &found.rows {
        later.entry(row.try_get(0)?).or_default().push(row.try_get::<_, i64>(1)? as u64);
    }
    Ok(later)
}

//! A user's table has no place for stamps, so they are kept in one of Larder's, in the same transaction.
//!
//! A fence orders one cache's own primaries, and its target names the table and the cache.

use std::collections::HashMap;

use tokio_postgres::types::Type;

use crate::{
    KEEP_MARKERS, StoreError,
    blame::Terms,
    postgres::{
        TIDY_ROWS,
        faults::as_bigints,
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
    pub cache: u64,
}

impl Fences<'_> {
    /// The first raises the keys' fences, which stay locked. The last gives what [`later_epochs`] reads.
    pub fn raise<'k>(&self, terms: Terms, keys: &'k Vec<&'k [u8]>) -> [Statement<'k>; 2] {
        let target = format!("{} {:016x}", self.table, self.cache);
        let raise = "INSERT INTO larder_fences AS fence
            SELECT $1, sha256(key), $3, $4, now() FROM unnest($2) AS key ORDER BY key
            ON CONFLICT (target, key_hash) DO UPDATE SET (epoch, version, written_at) = ($3, $4, now())
            WHERE (fence.epoch, fence.version) < ($3, $4) OR fence.epoch = ANY($5)";
        let find = "SELECT key, epoch FROM unnest($2) AS key JOIN larder_fences ON key_hash = sha256(key)
            WHERE target = $1 AND epoch <> ALL($5) AND (epoch, version) > ($3, $4)";
        let (epoch, version, foreign) = as_bigints(terms);
        [raise, find].map(|sql| {
            Statement::new(sql)
                .with(target.clone(), Type::TEXT)
                .with(keys, Type::BYTEA_ARRAY)
                .with(epoch, Type::INT8)
                .with(version, Type::INT8)
                .with(foreign.clone(), Type::INT8_ARRAY)
        })
    }

    /// Removes the table's old fences, whichever cache they are of.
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

//! Walks of a table of Larder's: by position, through an index, and from the newest rows to the oldest.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio_postgres::types::Type;

use super::{
    HEAD, Owned,
    indexes::{IS_TAGGED, KEY_START, KEY_START_BYTES, TAG_WORDS},
    read,
};
use crate::{
    Page, Recent, StoreError, Wanted, position,
    postgres::transaction::{Purpose, Statement},
};

/// Every page through an index sorts all the matches that are left. With more than these, the table is walked.
const MOST_MATCHES: i64 = 40_000;
/// How many rows stand for the table.
const SAMPLE: usize = 1000;
/// The newest sixteenth of the rows comes first, then the rest of the newest quarter, and then all others.
const BANDS: [usize; 2] = [16, 4];
const LONGEST_RECENT_KEY: usize = 512;

/// A place in the walk from the newest rows to the oldest. Each band of ages is one pass in the order of positions.
#[derive(Serialize, Deserialize)]
struct Walk {
    /// Where each band but the last ends, as the id of the transaction that wrote a row.
    floors: [i64; 2],
    band: usize,
    from: u64,
    /// The mean distance between two rows' positions.
    spacing: u64,
}

fn word(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// What a row must meet, in the words of the indexes.
fn condition(statement: &mut Statement, wanted: &Wanted) -> String {
    let mut parts = Vec::new();
    if !wanted.tags.is_empty() {
        let each = wanted.tags.iter().map(|tag| format!("({} | {}:*)", word(tag), word(&format!("{tag}/"))));
        let query = statement.add(Vec::from_iter(each).join(if wanted.all_tags { " & " } else { " | " }), Type::TEXT);
        parts.push(format!("{IS_TAGGED} AND {TAG_WORDS} @@ {query}::tsquery"));
    }
    let range = |prefix: &String| {
        let low = prefix.as_bytes()[..prefix.len().min(KEY_START_BYTES)].to_vec();
        let high = Vec::from_iter(low.iter().copied().chain(std::iter::repeat(0xff)).take(KEY_START_BYTES));
        format!("{KEY_START} BETWEEN {} AND {}", statement.add(low, Type::BYTEA), statement.add(high, Type::BYTEA))
    };
    let ranges = Vec::from_iter(wanted.prefixes.iter().map(range));
    parts.extend((!ranges.is_empty()).then(|| format!("({})", ranges.join(" OR "))));
    parts.join(" AND ")
}

impl Owned {
    /// A statement whose `$2` is the position.
    fn starting_at(&self, from: u64) -> Statement<'_> {
        self.statement(String::new()).with(from.to_be_bytes().to_vec(), Type::BYTEA)
    }

    /// The first `count` of the rows that `source` gives.
    async fn first_of(&self, mut select: Statement<'_>, source: &str, count: usize) -> Result<Page, StoreError> {
        let count = select.add(count.max(1) as i64, Type::INT8);
        // The inner limit bounds the rows, and the outer condition their bytes.
        select.sql = format!(
            "SELECT {HEAD}, key, more FROM (
                 SELECT *, lead(true, 1, false) OVER running AS more, sum(weight) OVER running - weight AS before
                 FROM (SELECT kind, tags, expires_at, created_at, key, key_hash,
                              length(key) + length(tags::text) AS weight
                       FROM {source} ORDER BY key_hash LIMIT {count} + 1) AS limited
                 WINDOW running AS (ORDER BY key_hash)
             ) AS summed WHERE before < 1000000 ORDER BY key_hash LIMIT {count}"
        );
        let rows = self.run(Purpose::Read, select).await?.rows;
        let keys = rows.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        let more = rows.last().map_or(Ok(false), |row| row.try_get(5))?;
        Ok(Page { next: keys.last().filter(|_| more).and_then(|(key, _)| position(key).checked_add(1)), keys })
    }

    pub(super) async fn page(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        let source = format!("{} WHERE cache = $1 AND key_hash >= $2 AND value IS NOT NULL", self.table);
        self.first_of(self.starting_at(from), &source, count).await
    }

    /// `None` if the indexes are of no help.
    pub(super) async fn page_by_index(
        &self,
        wanted: &Wanted,
        from: u64,
        count: usize,
    ) -> Result<Option<Page>, StoreError> {
        let is_word = |tag: &String| (1..=1000).contains(&tag.len()) && !tag.contains('\0');
        if wanted.is_everything() || !wanted.tags.iter().all(is_word) || !self.is_indexed().await? {
            return Ok(None);
        }
        // The planner has no figures for these indexes, so the primary key is hidden from it.
        let matches = |statement: &mut Statement, limit: String| {
            format!(
                "(SELECT kind, tags, expires_at, created_at, key, key_hash FROM {}
                  WHERE {} AND cache || '' = $1 AND key_hash || ''::bytea >= $2 AND value IS NOT NULL {limit}) AS matches",
                self.table,
                condition(statement, wanted)
            )
        };
        let mut counting = self.starting_at(from);
        counting.sql = format!("SELECT count(*) FROM {}", matches(&mut counting, format!("LIMIT {MOST_MATCHES}")));
        match self.run(Purpose::Read, counting).await?.only()?.try_get(0)? {
            0 => Ok(Some(Page::default())),
            MOST_MATCHES => Ok(None),
            _ => {
                let mut select = self.starting_at(from);
                let source = matches(&mut select, "OFFSET 0".into());
                self.first_of(select, &source, count).await.map(Some)
            }
        }
    }

    /// The first rows by position are a fair sample. `None` if there are none.
    async fn begin_walk(&self) -> Result<Option<Walk>, StoreError> {
        let select = format!(
            "SELECT xmin::text::int8, key_hash FROM {} WHERE cache = $1 AND value IS NOT NULL
             ORDER BY key_hash LIMIT {SAMPLE}",
            self.table
        );
        let rows = self.run(Purpose::Read, self.statement(select)).await?.rows;
        let Some(last) = rows.last() else { return Ok(None) };
        let reach = last.try_get::<_, &[u8]>(1)?.first_chunk().map_or(u64::MAX, |bytes| u64::from_be_bytes(*bytes));
        let mut writers = rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<i64>, _>>()?;
        writers.sort_unstable_by(|a, b| b.cmp(a));
        let spacing = if rows.len() < SAMPLE { u64::MAX } else { (reach / SAMPLE as u64).max(1) };
        Ok(Some(Walk { floors: BANDS.map(|part| writers[writers.len() / part]), band: 0, from: 0, spacing }))
    }

    pub(super) async fn newest(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        let walk = match from {
            Some(cursor) => postcard::from_bytes(cursor).ok(),
            None => self.begin_walk().await?,
        };
        let Some(mut walk) = walk.filter(|walk| walk.band <= BANDS.len()) else { return Ok(Recent::default()) };
        let edges = [i64::MAX, walk.floors[0], walk.floors[1], 0];
        let looked_at = count * BANDS.get(walk.band).unwrap_or(&1);
        let end = walk.from.saturating_add(walk.spacing.saturating_mul(looked_at as u64));
        let mut select = self.starting_at(walk.from);
        let last = select.add([&end.to_be_bytes()[..], &[0xff; 24]].concat(), Type::BYTEA);
        select.sql = format!(
            "SELECT key, length(value) FROM {} WHERE cache = $1 AND key_hash BETWEEN $2 AND {last}
                 AND xmin::text::int8 >= {} AND xmin::text::int8 < {} AND value IS NOT NULL
                 AND (expires_at IS NULL OR expires_at > now()) AND length(key) <= {LONGEST_RECENT_KEY}
             ORDER BY key_hash LIMIT {count}",
            self.table,
            edges[walk.band + 1],
            edges[walk.band]
        );
        let mut keys = Vec::<(Bytes, usize)>::new();
        for row in &self.run(Purpose::Read, select).await?.rows {
            keys.push((row.try_get::<_, Vec<u8>>(0)?.into(), row.try_get::<_, i32>(1)? as usize));
        }
        let reached = keys.last().filter(|_| keys.len() >= count).map_or(end, |(key, _)| position(key));
        (walk.band, walk.from) = reached.checked_add(1).map_or((walk.band + 1, 0), |next| (walk.band, next));
        let next = (walk.band <= BANDS.len()).then(|| postcard::to_stdvec(&walk).expect("plain data always encodes"));
        Ok(Recent { keys, next: next.map(Bytes::from) })
    }
}

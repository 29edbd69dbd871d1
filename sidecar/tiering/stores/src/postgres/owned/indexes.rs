//! The indexes that an older table may lack. They are on expressions, so rows keep their format, and whoever
//! writes one keeps them up. A table that lacks one gets it in the background, without holding writers up.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio_postgres::types::Type;

use super::Owned;
use crate::{
    StoreError,
    postgres::{
        Database,
        connect::explain,
        transaction::{Purpose, Statement},
    },
};

/// A text search vector can be asked for a word's beginning, and so for the tags beneath another.
pub(super) const TAG_WORDS: &str = "array_to_tsvector(array_remove(array_remove(tags, NULL), ''))";
pub(super) const IS_TAGGED: &str = "array_ndims(tags) = 1";
pub(super) const KEY_START: &str = "substr(key, 1, 32)";
pub(super) const KEY_START_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Index {
    Tags,
    Keys,
    Ages,
}

impl Index {
    fn definition(self) -> String {
        match self {
            Self::Tags => format!("USING gin ({TAG_WORDS}) WITH (fastupdate = off) WHERE {IS_TAGGED}"),
            Self::Keys => format!("({KEY_START})"),
            Self::Ages => format!("(cache, stored_at) WHERE NOT {}", super::moving::HAS_LEFT),
        }
    }

    /// The end of its name, and the words by which it is known in Postgres's spelling of its definition.
    fn marks(self) -> (&'static str, &'static str) {
        match self {
            Self::Tags => ("tags", "array_to_tsvector("),
            Self::Keys => ("keys", KEY_START),
            Self::Ages => ("ages", "(cache, stored_at)"),
        }
    }
}

pub(super) fn of_new_table(table: &str) -> [String; 2] {
    [Index::Tags, Index::Keys].map(|index| format!("CREATE INDEX ON {table} {}", index.definition()))
}

#[derive(Default)]
pub(super) struct Indexes {
    /// The indexes for tags and keys have been seen.
    serve_searches: AtomicBool,
    is_building: AtomicBool,
    trouble: Mutex<Option<String>>,
}

impl Indexes {
    pub fn warning(&self) -> Option<String> {
        self.trouble.lock().clone()
    }
}

/// `CONCURRENTLY` rules a transaction out, and may take hours, so it has a connection of its own.
async fn build(database: &Database, statements: &[String]) -> Result<(), String> {
    let session = database.connector().connect(true, drop).await.map_err(|error| error.to_string())?;
    for statement in statements {
        session.client.batch_execute(statement).await.map_err(|error| explain(&error))?;
    }
    Ok(())
}

impl Owned {
    /// The statements that would make what is missing, unless someone is at that already.
    pub(super) async fn survey_indexes(&self) -> Result<Vec<String>, StoreError> {
        let table = &self.table;
        let select = "SELECT pg_get_indexdef(indexrelid), indisvalid, indexrelid::regclass::text, indrelid::int8,
                             EXISTS (SELECT FROM pg_stat_progress_create_index WHERE relid = indrelid)
                      FROM pg_index WHERE indrelid = to_regclass($1)";
        let done = self.database.run(Purpose::Read, Statement::new(select).with(table, Type::TEXT)).await?;
        let (number, is_under_way): (i64, bool) = (done.only()?.try_get(3)?, done.only()?.try_get(4)?);
        let found = done.rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?)));
        let found: Vec<(&str, bool, &str)> = found.collect::<Result<_, StoreError>>()?;
        let mut statements = Vec::new();
        let mut serve_searches = true;
        for index in [Index::Tags, Index::Keys].into_iter().chain(self.is_moving.then_some(Index::Ages)) {
            let (suffix, words) = index.marks();
            let alike = || found.iter().filter(|(definition, ..)| definition.contains(words));
            if alike().any(|&(_, is_valid, _)| is_valid) {
                continue;
            }
            serve_searches &= index == Index::Ages;
            // A build that was cut short leaves an index that is of no use.
            statements.extend(alike().map(|(.., name)| format!("DROP INDEX CONCURRENTLY IF EXISTS {name}")));
            statements.push(format!(
                "CREATE INDEX CONCURRENTLY IF NOT EXISTS larder_{number}_{suffix} ON {table} {}",
                index.definition()
            ));
        }
        self.indexes.serve_searches.store(serve_searches, Relaxed);
        self.indexes.trouble.lock().take_if(|_| statements.is_empty());
        Ok(if is_under_way { Vec::new() } else { statements })
    }

    pub(super) async fn is_indexed(&self) -> Result<bool, StoreError> {
        self.ensure().await?;
        if !self.indexes.serve_searches.load(Relaxed) {
            self.survey_indexes().await?;
        }
        Ok(self.indexes.serve_searches.load(Relaxed))
    }

    pub(super) async fn mend_indexes(&self) -> Result<(), StoreError> {
        self.ensure().await?;
        let statements = self.survey_indexes().await?;
        if statements.is_empty() || self.indexes.is_building.swap(true, Relaxed) {
            return Ok(());
        }
        let database = self.database.clone();
        let indexes = self.indexes.clone();
        tokio::spawn(async move {
            *indexes.trouble.lock() = build(&database, &statements).await.err().map(|why| {
                let sql = statements.join("; ");
                format!("the table lacks an index, which cannot be made: {why}. Have its owner run, one by one: {sql};")
            });
            indexes.is_building.store(false, Relaxed);
        });
        Ok(())
    }
}

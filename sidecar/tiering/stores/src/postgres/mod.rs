//! Postgres: a table that Larder owns, or a user's own table whose rows read as hashes.

mod connect;
mod faults;
mod follow;
mod mapped;
mod owned;
mod pool;
mod settings;
mod setup;
mod tls;
mod transaction;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

pub use follow::{Followed, Listener, News};
pub use mapped::{Mapped, Mapping};
pub use owned::Owned;
pub(crate) use owned::moving::{Due, Fate, Place, Resident};
pub use pool::{Database, MOST_CONNECTIONS};

/// The most rows that one round of tidying removes.
const TIDY_ROWS: u64 = 5000;
/// The end of the year 9999. Postgres cannot hold every time that a TTL can reach.
const LATEST_MILLIS: u64 = 253_402_300_799_000;

fn time(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis.min(LATEST_MILLIS))
}

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

/// A table's name as SQL has it.
pub fn table_name(schema: Option<&str>, table: &str) -> String {
    schema.into_iter().chain([table]).map(quoted).collect::<Vec<_>>().join(".")
}

/// When a table was last found tidy, in Unix milliseconds. Looking seldom lets an idle cache close its connections.
#[derive(Default)]
struct Tidied(AtomicU64);

impl Tidied {
    const LASTS_MILLIS: u64 = 60_000;

    fn holds_at(&self, now: u64) -> bool {
        now.abs_diff(self.0.load(Relaxed)) < Self::LASTS_MILLIS
    }

    /// Returns `has_more`.
    fn note(&self, now: u64, has_more: bool) -> bool {
        if !has_more {
            self.0.store(now, Relaxed);
        }
        has_more
    }
}

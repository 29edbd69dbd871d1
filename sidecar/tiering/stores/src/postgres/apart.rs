//! Stores a batch in as many transactions as it takes to leave out the changes that cannot be stored now.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;
use tokio_postgres::error::DbError;

use super::{
    connect::reason,
    transaction::{Failed, is_among},
};
use crate::{Change, Stamp, Store, StoreError, Verdict};

/// How long the first transaction waits for a lock. That is well under Postgres's `deadlock_timeout`, so in a deadlock
/// with another program it is Larder that gives way. Each failure shortens it, so that many locked rows cost little.
const LOCK_WAIT: Duration = Duration::from_millis(100);
/// No transaction begins later, so that the caller can note what has been stored.
const BUDGET: Duration = Duration::from_secs(2);

/// Why a transaction has stored nothing.
pub(super) enum Fault {
    /// One of its changes has this verdict: that at the index, if it is known.
    Change(Option<usize>, Verdict),
    Store(StoreError),
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Store(StoreError::Query(error.to_string()))
    }
}

impl Fault {
    /// `owner` gives the index of the change that a statement was for.
    pub fn of(failed: Failed, owner: impl Fn(usize) -> Option<usize>) -> Self {
        match failed {
            Failed::Refused(index, said) => Self::Change(index.and_then(owner), judge(&said)),
            Failed::Store(error) => Self::Store(error),
        }
    }
}

/// What an error means for the change that caused it. Its text plays no part: that depends on the server's language.
fn judge(said: &DbError) -> Verdict {
    let among = |prefixes: &[&str]| is_among(said.code(), prefixes);
    // A serialization failure, a deadlock, or a lock that was not to be had.
    let is_contended = among(&["40", "55P03", "55006"]);
    // A foreign key, a unique or an exclusion constraint.
    let is_about_other_rows = among(&["23001", "23503", "23505", "23P01"]);
    // A connection of the server's own, the session's state, resources, a timeout, the system, or a fault inside it.
    let is_the_servers = among(&["08", "25", "26", "28", "3D", "53", "57", "58", "72", "F0", "HV", "XX"]);
    // Something is missing, as in the middle of a migration, or a trigger is broken.
    let is_the_schemas =
        among(&["3F", "42P01", "42703", "42704", "42883"]) || (among(&["42"]) && said.where_().is_some());
    let is_raised_on_purpose = said.routine() == Some("exec_stmt_raise");
    if is_contended || (!is_raised_on_purpose && (is_the_servers || is_the_schemas)) {
        Verdict::Delayed(reason(said))
    } else if is_about_other_rows || among(&["42501"]) {
        // A right may be between a REVOKE and a GRANT.
        Verdict::Conflict(reason(said))
    } else {
        Verdict::Rejected(reason(said))
    }
}

/// What the transactions of one batch have in common.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub stamp: Stamp,
    pub foreign: &'a [u64],
    pub lock_wait: Duration,
}

impl Terms<'_> {
    /// The stamp's epoch and version, and the foreign epochs, as the tables have them.
    pub fn as_bigints(self) -> (i64, i64, Vec<i64>) {
        let foreign = self.foreign.iter().filter(|&&epoch| epoch != self.stamp.epoch).map(|&epoch| epoch as i64);
        (self.stamp.epoch as i64, self.stamp.version as i64, foreign.collect())
    }
}

#[async_trait]
pub(super) trait Table: Store {
    /// One transaction.
    async fn attempt(&self, terms: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault>;
}

pub(super) async fn settle(
    table: &impl Table,
    stamp: Stamp,
    changes: &[Change],
    foreign: &[u64],
) -> Result<Vec<Verdict>, StoreError> {
    let (began, mut verdicts) = (Instant::now(), vec![Verdict::Untried; changes.len()]);
    let (mut pending, mut size) = (Vec::from_iter(0..changes.len()), changes.len());
    let (mut failures, mut has_just_succeeded) = (0, false);
    while !pending.is_empty() && (pending.len() == changes.len() || began.elapsed() < BUDGET) {
        let part = Vec::from_iter(pending.iter().take(size).map(|&index| &changes[index]));
        let terms = Terms { stamp, foreign, lock_wait: LOCK_WAIT / (failures + 1) };
        match table.attempt(terms, &part).await {
            Ok(more) => {
                pending.drain(..part.len()).zip(more).for_each(|(index, verdict)| verdicts[index] = verdict);
                if std::mem::replace(&mut has_just_succeeded, true) {
                    size = size.saturating_mul(4);
                }
            }
            Err(Fault::Change(culprit, verdict)) => {
                // No change is blamed for what is wrong with the whole.
                if failures == 0 {
                    table.verify(true).await?;
                }
                if let Some(culprit) = culprit.or((part.len() == 1).then_some(0)) {
                    verdicts[pending.remove(culprit)] = verdict;
                }
                (failures, has_just_succeeded, size) = (failures + 1, false, part.len().div_ceil(2));
            }
            Err(Fault::Store(error)) if pending.len() == changes.len() => return Err(error),
            Err(Fault::Store(_)) => break,
        }
    }
    Ok(verdicts)
}

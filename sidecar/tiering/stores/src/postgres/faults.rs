//! What an error of Postgres's means for a change, if the change turns out to be its cause.

use std::time::Duration;

use tokio_postgres::error::DbError;

use super::{
    connect::reason,
    transaction::{Failed, Purpose, is_among},
};
use crate::{
    StoreError, Verdict,
    blame::{Fault, Terms},
};

/// How long the first transaction waits for a lock. That is well under Postgres's `deadlock_timeout`, so in a deadlock
/// with another program it is Larder that gives way. Each failure shortens it, so that many locked rows cost little.
const LOCK_WAIT: Duration = Duration::from_millis(100);

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Store(StoreError::Query(error.to_string()))
    }
}

impl Failed {
    /// `owner` gives the index of the change that a statement was for.
    pub fn into_fault(self, owner: impl Fn(usize) -> Option<usize>) -> Fault {
        match self {
            Self::Refused(index, said) => Fault::Change(index.and_then(owner), judge(&said)),
            Self::Store(error) => Fault::Store(error),
        }
    }
}

/// The error's text plays no part: that depends on the server's language.
fn judge(said: &DbError) -> Verdict {
    let among = |prefixes: &[&str]| is_among(said.code(), prefixes);
    // A serialization failure, a deadlock, or a lock that was not to be had.
    let is_contended = among(&["40", "55P03", "55006"]);
    // A foreign key, a unique or an exclusion constraint; or a right, which may be between a REVOKE and a GRANT.
    let may_pass = among(&["23001", "23503", "23505", "23P01", "42501"]);
    // A value, a constraint, a limit, or a routine that looked at the row.
    let is_about_the_row = among(&["21", "22", "23", "27", "2F", "38", "39", "44", "54", "P0"]);
    // A column or a view that cannot be written in this way. Inside a trigger, it is the trigger that is broken.
    let is_about_the_statement = among(&["0A", "42601", "428C9", "42804", "55000"]) && said.where_().is_none();
    let is_raised_on_purpose = said.routine() == Some("exec_stmt_raise");
    if is_contended {
        Verdict::Delayed(reason(said))
    } else if may_pass {
        Verdict::Conflict(reason(said))
    } else if is_about_the_row || is_about_the_statement || is_raised_on_purpose {
        Verdict::Rejected(reason(said))
    } else {
        Verdict::Suspect(reason(said))
    }
}

pub(super) fn purpose(terms: Terms) -> Purpose {
    Purpose::Write(LOCK_WAIT / (terms.failures + 1))
}

/// The stamp's epoch and version, and the foreign epochs, as the tables have them.
pub(super) fn as_bigints(terms: Terms) -> (i64, i64, Vec<i64>) {
    let foreign = terms.foreign.iter().filter(|&&epoch| epoch != terms.stamp.epoch).map(|&epoch| epoch as i64);
    (terms.stamp.epoch as i64, terms.stamp.version as i64, foreign.collect())
}

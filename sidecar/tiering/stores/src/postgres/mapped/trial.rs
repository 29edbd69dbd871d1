//! Finds out whether a user's table takes any write, with writes that repeat what it has and are rolled back.

use super::{Mapped, key};
use crate::{
    Change,
    blame::Terms,
    postgres::{faults::purpose, transaction::Failed},
};

/// A right that the role lacks, or a column or view that cannot be written so. Such an error says nothing of the table's state.
const NOT_APPLICABLE: &[&str] = &["42501", "42601", "428C9", "0A", "55000"];
/// The copy of a row has passed the triggers and checks, and has met the row itself.
const DUPLICATE: &[&str] = &["23505", "23P01"];

#[derive(PartialEq, Eq)]
enum Outcome {
    Passed,
    Failed,
    Unknown,
}

impl Mapped {
    pub(super) async fn takes_writes(&self, terms: Terms<'_>) -> bool {
        let mut update = Outcome::Unknown;
        for column in &self.layout.columns {
            update = match self.database.rehearse(purpose(terms), vec![self.layout.touch_any(column)]).await {
                Err(failed) if failed.is_among(NOT_APPLICABLE) => continue,
                result => outcome(result),
            };
            break;
        }
        let insert = match self.database.rehearse(purpose(terms), vec![self.layout.copy_any()]).await {
            Err(failed) if failed.is_among(DUPLICATE) => Outcome::Passed,
            Err(failed) if failed.is_among(NOT_APPLICABLE) => Outcome::Unknown,
            result => outcome(result),
        };
        let both = [update, insert];
        both.contains(&Outcome::Passed) && !both.contains(&Outcome::Failed)
    }

    /// Whether a value of the change is not of its column's type. That shows in an empty table too.
    pub(super) async fn has_ill_typed_value(&self, terms: Terms<'_>, change: &Change) -> bool {
        let Ok(parts) = key::split(&change.key, self.layout.keys.len()) else { return false };
        let Ok(shape) = self.describe().await else { return false };
        let plan = self.layout.insert(&shape, &parts, &self.values(change), false).explained();
        self.database.rehearse(purpose(terms), vec![plan]).await.is_err_and(|failed| failed.is_among(&["22"]))
    }
}

/// `result` has the number of rows that were written.
fn outcome(result: Result<u64, Failed>) -> Outcome {
    match result {
        Ok(0) => Outcome::Unknown,
        Ok(_) => Outcome::Passed,
        Err(_) => Outcome::Failed,
    }
}

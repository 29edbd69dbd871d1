//! Commits that have been taken from the state machine, and their answers.

use std::{sync::Arc, time::Duration};

use larder_partition::{COMMIT_BYTES, Commit, Committed};
use larder_stores::{Stamp, StoreError, Verdict};

use super::{
    items,
    link::{Link, Use},
};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Dropping it, as after a failure or when the committer is replaced, leaves its commits to be taken again.
pub struct Batch {
    pub link: Arc<Link>,
    pub commits: Vec<Commit>,
}

impl Drop for Batch {
    fn drop(&mut self) {
        answer(&self.link, self.commits.drain(..).map(|commit| (commit, Committed::Failed)).collect());
    }
}

impl Batch {
    pub fn bytes(&self) -> usize {
        self.commits.iter().map(bytes).sum()
    }

    /// `None` if the store has failed as a whole.
    pub async fn send(&self, stamp: Stamp, foreign: &[u64]) -> Option<Vec<Verdict>> {
        let metrics = &self.link.core.metrics;
        let result = self.settle(stamp, foreign).await;
        let verdicts = result.inspect_err(|_| metrics.count_store("commit", "error", self.commits.len())).ok()?;
        metrics.count_commit(verdicts.iter().filter(|verdict| verdict.is_stored()).count());
        Some(verdicts)
    }

    async fn settle(&self, stamp: Stamp, foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        let link = &*self.link;
        let mut changes = Vec::new();
        let mut obsolete = Vec::new();
        let mut refused = Vec::new();
        for (index, commit) in self.commits.iter().enumerate() {
            match items::change(link, commit).await {
                Ok((change, pieces)) => {
                    changes.push(change);
                    obsolete.push(pieces);
                }
                Err(StoreError::Rejected(reason)) => refused.push((index, Verdict::Rejected(reason))),
                Err(error) => return Err(error),
            }
        }
        let mut verdicts = link.call(Use::Commit, TIMEOUT, |store| store.settle(stamp, &changes, foreign)).await?;
        let obsolete = obsolete.into_iter().zip(&verdicts).filter(|(_, verdict)| verdict.is_stored());
        let obsolete = Vec::from_iter(obsolete.flat_map(|(pieces, _)| pieces));
        if !obsolete.is_empty() {
            items::delete_pieces(link, obsolete).await;
        }
        for (index, verdict) in refused {
            verdicts.insert(index.min(verdicts.len()), verdict);
        }
        Ok(verdicts)
    }
}

/// What it counts for in a batch.
pub fn bytes(Commit { record, open, .. }: &Commit) -> usize {
    let flat = record.content.as_ref().map_or(0, |content| content.value.len());
    COMMIT_BYTES + record.key.len() + flat + open.as_ref().map_or(0, |open| open.size())
}

/// A key as it can go in a log.
pub fn shown(commit: &Commit) -> String {
    let key = &commit.record.key;
    key[..key.len().min(200)].escape_ascii().to_string()
}

/// Ends the commits, and reports those that are given up.
pub fn answer(link: &Link, outcomes: Vec<(Commit, Committed)>) {
    if outcomes.is_empty() {
        return;
    }
    link.core.turn(|state| {
        for (commit, outcome) in outcomes {
            let reason = if let Committed::Rejected(reason) = &outcome { Some(reason.clone()) } else { None };
            let is_lost = state.member.handle_committed(&commit, outcome);
            if let Some(reason) = reason.filter(|_| is_lost) {
                tracing::error!(
                    cache = link.name,
                    key = shown(&commit),
                    reason,
                    "the store refused a change, which is undone"
                );
                link.core.metrics.count_store("commit", "rejected", 1);
                let mut health = link.health.lock();
                health.rejected += 1;
                health.rejection = reason;
            }
        }
    });
}

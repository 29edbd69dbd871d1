//! Decides whether a failed commit is the fault of a change or of the store, by one rule for every kind of store.
//!
//! A change is at fault only if it fails by itself, another write then succeeds, and the change fails again. Until
//! that is shown, the change is kept and tried again.

use std::{collections::HashMap, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Change, Stamp, StoreError, Verdict, position};

/// No attempt begins later, so that the caller can note what has been stored.
const BUDGET: Duration = Duration::from_secs(2);
/// When this many changes in a row have failed by themselves and the store takes no write, the rest is left untried.
const MOST_IN_VAIN: usize = 8;
/// Two failures that are further apart may be of two outages, with the success between them proving nothing.
const EVIDENCE_LASTS: Duration = Duration::from_secs(4);
const MAX_SUSPECTS: usize = 1 << 15;

/// Why an attempt has failed.
pub(crate) enum Fault {
    /// One change may be the cause: the one at the index, if that is known. The verdict is what that change gets if it
    /// is shown to be at fault.
    Change(Option<usize>, Verdict),
    Store(StoreError),
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// What the attempts at one batch have in common.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub stamp: Stamp,
    pub foreign: &'a [u64],
    /// How many attempts at the batch have failed so far.
    pub failures: u32,
}

/// A store that takes or fails several changes together.
#[async_trait]
pub(crate) trait Attempts: Sync {
    /// One transaction or request. The verdicts that it returns are final.
    async fn attempt(&self, terms: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault>;

    /// Fails if the store is known to be at fault, as for a missing table.
    async fn verify_writes(&self) -> Result<(), StoreError>;

    /// Whether a write that is known to be harmless succeeds now. It stands in for another change where there is none,
    /// and leaves nothing behind.
    async fn trial_write(&self, terms: Terms<'_>, suspect: &Change) -> bool;
}

/// What is known of one store's recent attempts.
#[derive(Default)]
pub(crate) struct Blame(Mutex<Evidence>);

#[derive(Default)]
struct Evidence {
    /// When the last write that succeeded had begun.
    success_began: Option<Instant>,
    /// By the key's position: when a change last failed by itself.
    failed_at: HashMap<u64, Instant>,
}

impl Blame {
    fn last_success(&self) -> Option<Instant> {
        self.0.lock().success_began
    }

    fn note_success(&self, began: Instant) {
        let mut evidence = self.0.lock();
        evidence.success_began = evidence.success_began.max(Some(began));
        if !evidence.failed_at.is_empty() {
            evidence.failed_at.retain(|_, at| at.elapsed() < EVIDENCE_LASTS);
            evidence.failed_at.shrink_to_fit();
        }
    }

    /// The change has just failed by itself. `success_began` is as it was before that attempt.
    fn judge(&self, change: &Change, verdict: Verdict, success_began: Option<Instant>) -> Verdict {
        let mut evidence = self.0.lock();
        if evidence.failed_at.len() >= MAX_SUSPECTS {
            evidence.failed_at.clear();
        }
        let failed_before = evidence.failed_at.insert(position(&change.key), Instant::now());
        let is_shown = failed_before.is_some_and(|at| at.elapsed() < EVIDENCE_LASTS && Some(at) <= success_began);
        match verdict {
            Verdict::Rejected(reason) | Verdict::Conflict(reason) | Verdict::Suspect(reason) if !is_shown => {
                Verdict::Suspect(reason)
            }
            Verdict::Suspect(reason) => Verdict::Delayed(reason),
            verdict => verdict,
        }
    }

    async fn try_writing(&self, store: &impl Attempts, terms: Terms<'_>, suspect: &Change) -> bool {
        let began = Instant::now();
        let has_succeeded = store.trial_write(terms, suspect).await;
        if has_succeeded {
            self.note_success(began);
        }
        has_succeeded
    }

    /// Stores the batch in as many attempts as it takes to leave out the changes that fail.
    pub async fn settle(
        &self,
        store: &impl Attempts,
        stamp: Stamp,
        changes: &[Change],
        foreign: &[u64],
    ) -> Result<Vec<Verdict>, StoreError> {
        let began = Instant::now();
        let mut verdicts = vec![Verdict::Untried; changes.len()];
        let mut pending = Vec::from_iter(0..changes.len());
        let mut terms = Terms { stamp, foreign, failures: 0 };
        let mut size = changes.len();
        let mut has_just_succeeded = false;
        // The changes that have failed by themselves since the last success, and would need one to be judged.
        let mut unproven = Vec::<&Change>::new();
        while !pending.is_empty() && (pending.len() == changes.len() || began.elapsed() < BUDGET) {
            let part = Vec::from_iter(pending.iter().take(size).map(|&index| &changes[index]));
            let success_began = self.last_success();
            let attempt_began = Instant::now();
            match store.attempt(terms, &part).await {
                Ok(more) => {
                    if more.iter().any(Verdict::is_stored) {
                        self.note_success(attempt_began);
                        unproven.clear();
                    }
                    for (index, verdict) in pending.drain(..part.len()).zip(more) {
                        verdicts[index] = verdict;
                    }
                    if std::mem::replace(&mut has_just_succeeded, true) {
                        size = size.saturating_mul(4);
                    }
                }
                Err(Fault::Change(culprit, verdict)) => {
                    if terms.failures == 0 {
                        store.verify_writes().await?;
                    }
                    if let Some(culprit) = culprit.or((part.len() == 1).then_some(0)) {
                        let index = pending.remove(culprit);
                        verdicts[index] = self.judge(&changes[index], verdict, success_began);
                        if matches!(verdicts[index], Verdict::Suspect(_) | Verdict::Conflict(_) | Verdict::Rejected(_))
                        {
                            unproven.push(&changes[index]);
                        }
                    }
                    terms.failures += 1;
                    has_just_succeeded = false;
                    size = part.len().div_ceil(2);
                }
                Err(Fault::Store(error)) if pending.len() == changes.len() => return Err(error),
                Err(Fault::Store(_)) => return Ok(verdicts),
            }
            if unproven.len() >= MOST_IN_VAIN {
                if !self.try_writing(store, terms, unproven[0]).await {
                    return Ok(verdicts);
                }
                unproven.clear();
            }
        }
        if let Some(suspect) = unproven.first() {
            self.try_writing(store, terms, suspect).await;
        }
        Ok(verdicts)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::Fields;

    /// A store that fails any attempt with the key `bad`, and while it is broken every attempt.
    #[derive(Default)]
    struct Picky {
        is_broken: AtomicBool,
        has_trial: bool,
        blame: Blame,
    }

    #[async_trait]
    impl Attempts for Picky {
        async fn attempt(&self, _: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault> {
            if self.is_broken.load(Relaxed) || changes.iter().any(|change| change.key == "bad") {
                return Err(Fault::Change(None, Verdict::Rejected("no".into())));
            }
            Ok(vec![Verdict::Stored; changes.len()])
        }

        async fn verify_writes(&self) -> Result<(), StoreError> {
            Ok(())
        }

        async fn trial_write(&self, _: Terms<'_>, _: &Change) -> bool {
            self.has_trial && !self.is_broken.load(Relaxed)
        }
    }

    impl Picky {
        /// A letter for each key's verdict.
        async fn settle(&self, keys: &[&'static str]) -> String {
            let change = |key: &&'static str| Change { key: (*key).into(), item: None, fields: Fields::WHOLE };
            let changes = Vec::from_iter(keys.iter().map(change));
            let verdicts = self.blame.settle(self, Stamp::default(), &changes, &[]).await.unwrap();
            let letter = |verdict: &Verdict| match verdict {
                Verdict::Stored => 's',
                Verdict::Suspect(_) => '?',
                Verdict::Rejected(_) => 'r',
                _ => '-',
            };
            verdicts.iter().map(letter).collect()
        }
    }

    #[tokio::test]
    async fn refusal_needs_a_success_between_two_failures() {
        let store = Picky::default();
        assert_eq!(store.settle(&["a", "bad"]).await, "s?");
        assert_eq!(store.settle(&["bad"]).await, "?");
        assert_eq!(store.settle(&["b"]).await, "s");
        assert_eq!(store.settle(&["bad"]).await, "r");
    }

    #[tokio::test]
    async fn trial_write_stands_in_for_another_change() {
        let store = Picky { has_trial: true, ..Picky::default() };
        assert_eq!([store.settle(&["bad"]).await, store.settle(&["bad"]).await], ["?", "r"]);
    }

    #[tokio::test]
    async fn broken_store_refuses_nothing() {
        let store = Picky { has_trial: true, ..Picky::default() };
        let keys = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j"];
        assert_eq!(store.settle(&keys).await, "ssssssssss");
        store.is_broken.store(true, Relaxed);
        for _ in 0..3 {
            assert_eq!(store.settle(&keys).await, "????????--");
        }
        store.is_broken.store(false, Relaxed);
        assert_eq!(store.settle(&keys).await, "ssssssssss");
    }
}

//! Changes that the store has put off. They are tried again in batches of their own, so that they hold up no others.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use larder_member::Retaken;
use larder_partition::{Commit, Committed};
use larder_placement::StoreWrites;
use larder_stores::{Stamp, Verdict};
use tokio::time::Instant;

use super::{
    batch::{Batch, answer, bytes, shown},
    link::Link,
};
use crate::services::notes::StoreNote;

/// Any more go back among the other changes.
const MAX_WAITING: usize = 8192;
/// The pause before a retry doubles from the first to the last. While someone waits, a conflict has the shorter limit.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const AWAITED_PAUSE: Duration = Duration::from_millis(50);
const LAST_PAUSE: Duration = Duration::from_secs(1);
/// The change that a conflict waits for may be gathering on another member. It has `maxDelay` and this much more.
const GRACE: Duration = Duration::from_secs(2);
/// When a flush or a writer waits, that change is being sent too.
const GRACE_IN_FLUSH: Duration = Duration::from_secs(3);
const GRACE_THROUGH: Duration = Duration::from_secs(1);
/// Changes that were put off within this of each other may wait for each other.
const CHAIN_SPREAD: Duration = Duration::from_secs(2);
const TELL_EVERY: Duration = Duration::from_millis(300);
const REPORT_AFTER: Duration = Duration::from_secs(5);
/// A store that has taken no change for this long after one failed counts as failing.
const SUSPECT_STORE_AFTER: Duration = Duration::from_secs(2);

/// What has happened to a change so far.
#[derive(Clone)]
pub struct Past {
    since: Instant,
    pause: Duration,
    /// While it is in conflict: since when, and since when someone waits for it.
    conflict: Option<(Instant, Option<Instant>)>,
    /// Epochs whose stamps were in its way.
    later: Vec<u64>,
    reason: Arc<str>,
    /// Nothing has shown so far that the store takes any change.
    is_unexplained: bool,
}

struct PutOff {
    commit: Commit,
    past: Past,
    due: Instant,
}

/// A batch of changes that are tried again.
pub struct Retry {
    pub batch: Batch,
    pub stamp: Stamp,
    pub pasts: Vec<Past>,
    /// Fences that were in the way before this member was found still to be the primary, and so are no successor's.
    pub foreign: Vec<u64>,
}

pub struct Waiting {
    link: Arc<Link>,
    max_delay: Duration,
    changes: VecDeque<PutOff>,
    next_due: Option<Instant>,
    told_at: Instant,
}

impl Drop for Waiting {
    fn drop(&mut self) {
        answer(&self.link, self.changes.drain(..).map(|change| (change.commit, Committed::Failed)).collect());
        self.take_stock();
    }
}

impl Waiting {
    pub fn new(link: Arc<Link>, max_delay: Duration) -> Self {
        Self { link, max_delay, changes: VecDeque::new(), next_due: None, told_at: Instant::now() }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.next_due
    }

    /// Answers for a batch, but keeps the changes that are put off. `pasts` is empty for a first attempt.
    pub fn handle_verdicts(&mut self, mut batch: Batch, pasts: Vec<Past>, verdicts: Vec<Verdict>, is_awaited: bool) {
        let now = Instant::now();
        let mut outcomes = Vec::new();
        // Changes that were put off together may form a chain, which is given time for as long as it gets shorter.
        let resolved =
            pasts.iter().zip(&verdicts).filter(|(past, verdict)| past.conflict.is_some() && verdict.is_stored());
        if let Some(after) = resolved.map(|(past, _)| now - past.since).max() {
            self.handle_resolved(after, is_awaited);
        }
        let chain = self.link.resolved.lock().take();
        let renew = |past: &mut Past| {
            if past.conflict.is_some() && chain.is_some_and(|since| since <= past.since + CHAIN_SPREAD) {
                past.conflict = Some((now, None));
                past.pause = Duration::ZERO;
            }
        };
        for change in &mut self.changes {
            renew(&mut change.past);
        }

        let mut pasts = pasts.into_iter();
        for (commit, verdict) in std::mem::take(&mut batch.commits).into_iter().zip(verdicts) {
            let mut past = pasts.next();
            past.iter_mut().for_each(renew);
            let is_untried = verdict == Verdict::Untried;
            match self.judge(verdict, past, is_awaited, now) {
                Ok(past) if self.changes.len() < MAX_WAITING => {
                    let change = PutOff { commit: commit.without_value(), due: now + past.pause, past };
                    // Otherwise the same few could use up every turn.
                    if is_untried {
                        self.changes.push_front(change);
                    } else {
                        self.changes.push_back(change);
                    }
                }
                Ok(_) => outcomes.push((commit, Committed::Failed)),
                Err(outcome) => outcomes.push((commit, outcome)),
            }
        }
        answer(&self.link, outcomes);
        self.take_stock();
    }

    /// The rest of a chain may be on other members. They are told only when time is getting short for them.
    fn handle_resolved(&mut self, after: Duration, is_awaited: bool) {
        let link = &self.link;
        let core = &self.link.core;
        link.note_resolved(after);
        let is_late = after >= if is_awaited { TELL_EVERY } else { self.max_delay };
        if is_late && self.told_at.elapsed() >= TELL_EVERY {
            self.told_at = Instant::now();
            for member in core.map().members.iter().filter(|member| member.is_live() && member.id != core.id()) {
                StoreNote::Resolved { cache: link.cache, after }.send(core, member.id);
            }
        }
    }

    /// The change's past if it is to wait, and otherwise its end.
    fn judge(&self, verdict: Verdict, past: Option<Past>, is_awaited: bool, now: Instant) -> Result<Past, Committed> {
        let first = || Past {
            since: now,
            pause: Duration::ZERO,
            conflict: None,
            later: Vec::new(),
            reason: "".into(),
            is_unexplained: true,
        };
        let is_suspect = matches!(verdict, Verdict::Suspect(_));
        let (past, reason, longest) = match verdict {
            Verdict::Stored => return Err(Committed::Stored),
            Verdict::Row(row) => return Err(Committed::Row(row)),
            Verdict::Rejected(reason) => return Err(Committed::Rejected(reason)),
            Verdict::Untried => {
                let past = past.ok_or(Committed::Failed)?;
                return Ok(Past { pause: (2 * past.pause).clamp(FIRST_PAUSE, LAST_PAUSE), ..past });
            }
            Verdict::Suspect(reason) | Verdict::Delayed(reason) => (past.unwrap_or_else(first), reason, LAST_PAUSE),
            Verdict::Superseded(later) => {
                (Past { later, ..past.unwrap_or_else(first) }, "a later epoch has written the key".into(), LAST_PAUSE)
            }
            Verdict::Conflict(reason) => {
                let mut past = past.unwrap_or_else(first);
                let (since, awaited) = past.conflict.get_or_insert((now, None));
                *awaited = is_awaited.then(|| awaited.unwrap_or(now));
                if now >= *since + self.max_delay + GRACE || awaited.is_some_and(|at| now >= at + self.awaited_grace())
                {
                    return Err(Committed::Rejected(reason));
                }
                (past, reason, if is_awaited { AWAITED_PAUSE } else { LAST_PAUSE })
            }
        };
        let pause = (2 * past.pause).clamp(FIRST_PAUSE, longest);
        Ok(Past { pause, reason: reason.into(), is_unexplained: past.is_unexplained && is_suspect, ..past })
    }

    fn awaited_grace(&self) -> Duration {
        let writes = self.link.core.map().cache(self.link.cache).and_then(|cache| cache.settings.store);
        if writes == Some(StoreWrites::Through) { GRACE_THROUGH } else { GRACE_IN_FLUSH }
    }

    /// About `room` bytes of the changes that are due, as they are now.
    pub fn take_due(&mut self, mut room: usize) -> Option<Retry> {
        let link = self.link.clone();
        let now = Instant::now();
        let mut gone = Vec::new();
        let mut batch = Batch { link: link.clone(), commits: Vec::new() };
        let mut pasts = Vec::new();
        let stamp = link.core.turn(|state| {
            for change in std::mem::take(&mut self.changes) {
                match (change.due <= now && room > 0).then(|| state.member.retake_commit(&change.commit)) {
                    None => self.changes.push_back(change),
                    Some(Retaken::Later) => self.changes.push_back(PutOff { due: now + 2 * FIRST_PAUSE, ..change }),
                    Some(Retaken::Never) => gone.push((change.commit, Committed::Failed)),
                    Some(Retaken::Now(commit)) => {
                        room = room.saturating_sub(bytes(&commit));
                        batch.commits.push(commit);
                        pasts.push(change.past);
                    }
                }
            }
            state.member.next_stamp()
        });
        answer(&link, gone);
        self.next_due = self.changes.iter().map(|change| change.due).min();
        let mut foreign = Vec::from_iter(pasts.iter().flat_map(|past| past.later.iter().copied()));
        foreign.sort_unstable();
        foreign.dedup();
        if pasts.is_empty() {
            self.take_stock();
            return None;
        }
        Some(Retry { batch, stamp, pasts, foreign })
    }

    pub fn take_stock(&mut self) {
        self.next_due = self.changes.iter().map(|change| change.due).min();
        let is_long = |change: &&PutOff| change.past.since.elapsed() >= REPORT_AFTER;
        let long = Vec::from_iter(self.changes.iter().filter(is_long));
        let mut health = self.link.health.lock();
        if let Some(PutOff { commit, past, .. }) = long.first() {
            if health.waiting == 0 {
                let cache = &self.link.name;
                let reason = &*past.reason;
                tracing::warn!(cache, key = shown(commit), reason, "the store is putting a change off");
            }
            health.wait_reason = past.reason.to_string();
        }
        health.waiting = long.len() as u64;
        let mut pasts = self.changes.iter().map(|change| &change.past);
        let unexplained = pasts.find(|past| past.is_unexplained && past.since.elapsed() >= SUSPECT_STORE_AFTER);
        health.unexplained = unexplained.map(|past| past.reason.to_string());
    }
}

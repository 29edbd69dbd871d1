//! What a primary has lately learnt from its loads.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::Time;
use rustc_hash::FxHashMap;

use crate::{STALEST, WriteContext};

/// How long a key that the store does not have is remembered, since another program may add it.
const ABSENCE: Duration = Duration::from_secs(1);
/// How much longer that is while the store is failing.
const OWNED_IN_OUTAGE: Duration = Duration::from_secs(24 * 3600);
const FOREIGN_IN_OUTAGE: Duration = Duration::from_secs(300);
/// How many such keys a cache's partitions remember together.
const MAX_ABSENT: usize = 16_384;
const HOLD: Duration = Duration::from_secs(3);
const MAX_HELD: usize = 1 << 17;

/// What the store has said of a key.
pub struct Lesson {
    pub key: Bytes,
    pub is_absent: bool,
    /// Why nothing can be stored under the key.
    pub fault: Option<Box<str>>,
}

struct Kept {
    lesson: Lesson,
    until: Time,
    until_in_outage: Time,
}

#[derive(Default)]
pub struct RecentLoads {
    recent: FxHashMap<Bytes, Kept>,
    /// The cache's count of moves when they were learnt. A key that has been away may have been written.
    switches: u64,
    /// What a load has just found. It holds for the requests that are being started, however long the load took.
    pub at_hand: Option<Lesson>,
    /// A program needs all its keys at once. While one may be waiting, whatever is loaded is kept.
    holds_until: Time,
}

impl RecentLoads {
    pub fn hold(&mut self, now: Time) {
        self.holds_until = now + HOLD;
    }

    pub fn holds(&self, now: Time) -> bool {
        now < self.holds_until
    }

    /// `began` is when the load did, if the table is followed.
    pub fn remember(&mut self, context: &WriteContext, lesson: Lesson, began: Option<Time>) {
        let cache = context.scope.cache;
        let now = context.now.time;
        let holds = self.holds(now);
        let is_worth_keeping = holds || (lesson.is_absent && lesson.key.len() <= 256);
        if !is_worth_keeping {
            return;
        }
        let most = if holds { MAX_HELD } else { (MAX_ABSENT / cache.partitions.len()).max(16) };
        if self.switches != cache.moves.switches || self.recent.len() >= 2 * most {
            self.recent = FxHashMap::default();
            self.switches = cache.moves.switches;
        } else if self.recent.len() >= most {
            let mut times = Vec::from_iter(self.recent.values().map(|kept| kept.until));
            let median = *times.select_nth_unstable(most / 2).1;
            self.recent.retain(|_, kept| kept.until > median);
        }
        let until = began.map_or(self.holds_until.max(now + ABSENCE), |began| began + STALEST);
        let outage = if cache.settings.owns_store() { OWNED_IN_OUTAGE } else { FOREIGN_IN_OUTAGE };
        let until_in_outage = if began.is_some() { until } else { until + outage };
        // The key may be part of a large buffer.
        let key = Bytes::copy_from_slice(&lesson.key);
        self.recent.insert(key.clone(), Kept { lesson: Lesson { key, ..lesson }, until, until_in_outage });
    }

    pub fn lesson(&self, context: &WriteContext, key: &[u8]) -> Option<&Lesson> {
        let cache = context.scope.cache;
        let now = context.now.time;
        let holds = |kept: &&Kept| {
            let lasts = now < kept.until || (now < kept.until_in_outage && context.budget.failing.contains(&cache.id));
            lasts && self.switches == cache.moves.switches
        };
        let remembered = || self.recent.get(key).filter(holds).map(|kept| &kept.lesson);
        self.at_hand.as_ref().filter(|lesson| lesson.key == key).or_else(remembered)
    }

    pub fn fault_of(&self, context: &WriteContext, key: &[u8]) -> Option<&str> {
        self.lesson(context, key)?.fault.as_deref()
    }

    pub fn handle_write(&mut self, key: &[u8]) {
        if !self.recent.is_empty() && self.recent.get(key).is_some_and(|kept| kept.lesson.is_absent) {
            self.recent.remove(key);
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.recent.remove(key);
    }
}

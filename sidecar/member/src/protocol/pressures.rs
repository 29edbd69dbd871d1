//! What the holders of a primary's partitions have told it of their memory.

use std::{collections::BTreeMap, time::Duration};

use larder_partition::{Scope, Shortage};
use larder_placement::{Cache, MemberId, Time};

use crate::message::{Level, Limit};

/// What was asked for and has not been freed after this long is asked for again. A level is repeated as often.
pub const ASK_AGAIN: Duration = Duration::from_millis(100);
/// A level that has not been repeated for this long no longer holds.
const LEVEL_LASTS: Duration = Duration::from_millis(600);

#[derive(Default)]
pub struct Pressures {
    levels: BTreeMap<(MemberId, Limit), (Level, Time)>,
    /// Bytes that are yet to be evicted, and until when that is wanted.
    pub debts: BTreeMap<(MemberId, Limit), (usize, Time)>,
}

impl Pressures {
    pub fn handle(&mut self, from: MemberId, limit: Limit, level: Level, evict: u64, now: Time) {
        let key = (from, limit);
        if evict > 0 {
            let (bytes, until) = self.debts.entry(key.clone()).or_default();
            *bytes = bytes.saturating_add(evict as usize);
            *until = now + ASK_AGAIN;
        }
        self.levels.insert(key, (level, now + LEVEL_LASTS));
        self.levels.retain(|_, (level, _)| *level != Level::Accept);
    }

    pub fn forget_old(&mut self, now: Time) {
        self.levels.retain(|_, (_, until)| now < *until);
        self.debts.retain(|_, (_, until)| now < *until);
    }

    /// Whether a holder of the partition is at `level` for a limit that covers `key`, or any key of the cache.
    pub fn any(&self, scope: Scope, key: Option<&[u8]>, level: Level) -> bool {
        self.levels.iter().any(|((member, limit), (at, _))| {
            *at == level
                && scope.partition.has_holder(*member)
                && limit.covers(scope.cache, key.map(|key| scope.cache.group(key)))
        })
    }

    /// Whether `member` has no room for more of the cache.
    pub fn is_short(&self, member: MemberId, cache: &Cache) -> bool {
        self.levels.keys().any(|(short, limit)| *short == member && limit.covers(cache, None))
    }

    pub fn has_debts(&self) -> bool {
        !self.debts.is_empty()
    }
}

impl Shortage for Pressures {
    fn refuses(&self, scope: Scope, key: &[u8]) -> bool {
        self.any(scope, Some(key), Level::Refuse)
    }
}

/// Bytes that have been asked for and not yet freed, and when.
#[derive(Default)]
pub struct Asked(usize, Time);

impl Asked {
    /// How much more to ask for, a batch beyond the excess and `most` in all, now that `freed` bytes have gone.
    pub fn more(&mut self, excess: usize, batch: usize, most: usize, freed: usize, now: Time) -> usize {
        let underway = if now < self.1 + ASK_AGAIN { self.0.saturating_sub(freed) } else { 0 };
        let ask = if excess > underway { (excess + batch).min(most).saturating_sub(underway) } else { 0 };
        *self = Self(underway + ask, if ask > 0 { now } else { self.1 });
        ask
    }
}

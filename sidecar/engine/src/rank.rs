//! How much each item is worth keeping.
//!
//! Time is counted in insertions. An item's rank is the time of its last use plus a bonus for earlier uses, and the
//! lowest rank goes first. Ranks of all policies lie on that one scale, so the queues of different tables compare.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{Item, ItemRef};

/// `Adaptive` counts this many uses at most, each worth a bonus within this range of turnovers.
const MOST_USES: u8 = 7;
const BONUS: std::ops::RangeInclusive<f64> = 0.02..=4.0;
/// An item that returns within this share of a turnover was a mistake to evict. Each such changes the bonus's
/// logarithm by one of these, divided by the number of items.
const SOON: f64 = 0.1;
const SHRINK: f64 = -10.0;
const GROW: f64 = 40.0;
/// The clock remembers this many chimes, the older ones ever more thinly.
const CHIMES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// No bonus.
    Lru,
    /// A bonus so large that one use more outweighs any age.
    Lfu,
    /// A bonus of some turnovers of the cache, so that a scan pushes out only what was used once. An evicted item
    /// that returns keeps its count, and the bonus shrinks while such returns show that recency mattered more.
    Adaptive,
}

/// Shared by all the tables of one member, and by their readers.
#[derive(Default)]
pub struct Clock(AtomicU64, Mutex<Vec<(u64, u64)>>);

impl Clock {
    /// Call it about once a second. It moves on by one and notes when, so that uses can be dated.
    pub fn chime(&self, unix_millis: u64) {
        let Ok(mut chimes) = self.1.lock() else { return };
        chimes.push((self.0.fetch_add(1, Relaxed) + 1, unix_millis));
        if chimes.len() >= CHIMES {
            let mut index = 0..;
            chimes.retain(|_| index.next().is_some_and(|index| index % 2 == 0 || index >= CHIMES / 2));
        }
    }

    /// About when the item was last used, unless that was since the last chime; and how often it has been.
    pub fn uses(&self, item: ItemRef) -> (Option<u64>, u8) {
        let (header, now) = (item.header(), self.now());
        let used_at = now.saturating_sub((now as u32).wrapping_sub(header.used_at.load(Relaxed)).into());
        let next = self.1.lock().ok().and_then(|chimes| chimes.iter().find(|chime| chime.0 > used_at).copied());
        (next.map(|(_, unix_millis)| unix_millis), header.uses.load(Relaxed))
    }

    fn now(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Dates an item that is about to be put. Replacing another counts as a use of that.
    #[inline]
    pub fn replace(&self, new: &Item, old: Option<ItemRef>) {
        if let Some(old) = old {
            new.inherit(old);
            self.mark(new.as_ref());
        } else {
            new.as_ref().header().used_at.store((self.0.fetch_add(1, Relaxed) + 1) as u32, Relaxed);
        }
    }

    /// Notes a use. Nothing is written while the marks are current, so readers of a hot item do not contend.
    #[inline]
    pub fn mark(&self, item: ItemRef) {
        let (header, now) = (item.header(), self.now() as u32);
        if header.used_at.load(Relaxed) != now {
            header.used_at.store(now, Relaxed);
        }
        if let Some(uses) = header.uses.load(Relaxed).checked_add(1) {
            header.uses.store(uses, Relaxed);
        }
    }
}

/// One for each member.
pub struct Ranker {
    pub clock: Arc<Clock>,
    /// How many items the member holds, which is the length of one turnover.
    residents: usize,
    /// Evicted items, each in the place that its hash gives: a fingerprint, its uses, and when it was evicted.
    ghosts: Vec<Ghost>,
    /// In turnovers.
    bonus: f64,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    fingerprint: u16,
    uses: u8,
    /// LRU would have kept it longer.
    young: bool,
    evicted_at: u32,
}

impl Default for Ranker {
    fn default() -> Self {
        Self { clock: Arc::default(), residents: 0, ghosts: Vec::new(), bonus: 1.0 }
    }
}

fn fingerprint(hash: u64) -> u16 {
    (hash >> 40) as u16 | 1
}

impl Ranker {
    pub fn set_residents(&mut self, residents: usize) {
        self.residents = residents;
    }

    fn ghost(&mut self, hash: u64) -> Option<&mut Ghost> {
        let place = (u64::from(hash as u32) * self.ghosts.len() as u64) >> 32;
        self.ghosts.get_mut(place as usize)
    }

    pub(crate) fn rank(&self, policy: Policy, item: ItemRef) -> u64 {
        let (header, now) = (item.header(), self.clock.now());
        let used_at = now.saturating_sub((now as u32).wrapping_sub(header.used_at.load(Relaxed)).into());
        let uses = header.uses.load(Relaxed);
        used_at
            + match policy {
                Policy::Lru => 0,
                Policy::Lfu => u64::from(uses) << 32,
                Policy::Adaptive => (f64::from(uses.min(MOST_USES)) * self.bonus * self.residents as f64) as u64,
            }
    }

    /// For an item that must stay for now: it comes up again after the others.
    pub(crate) fn latest(&self) -> u64 {
        self.clock.now() + 1
    }

    /// A new item has come in.
    pub fn admit(&mut self, item: ItemRef, hash: u64) {
        let (now, residents) = (self.clock.now() as u32, self.residents as f64);
        let Some(ghost) = self.ghost(hash).filter(|ghost| ghost.fingerprint == fingerprint(hash)) else {
            return;
        };
        let Ghost { uses, young, evicted_at, .. } = std::mem::take(ghost);
        item.header().uses.store(uses.min(MOST_USES / 2) + 1, Relaxed);
        if f64::from(now.wrapping_sub(evicted_at)) < residents * SOON {
            let step = if young { SHRINK } else { GROW } / residents;
            self.bonus = (self.bonus * step.exp()).clamp(*BONUS.start(), *BONUS.end());
        }
    }

    pub(crate) fn remember(&mut self, item: ItemRef, hash: u64) {
        let wanted = 2 * self.residents + 1;
        if !(wanted / 2..=wanted + wanted / 2).contains(&self.ghosts.len()) {
            self.ghosts = vec![Ghost::default(); wanted];
        }
        let young = (self.clock.now() - self.rank(Policy::Lru, item)) < self.residents as u64;
        let ghost = Ghost {
            fingerprint: fingerprint(hash),
            young,
            uses: item.header().uses.load(Relaxed),
            evicted_at: self.clock.now() as u32,
        };
        self.ghost(hash).into_iter().for_each(|place| *place = ghost);
    }
}

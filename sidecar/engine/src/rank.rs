//! How much each item is worth keeping.
//!
//! Time is counted in insertions, and a turnover is as many of those as the member has items. An item's rank is the
//! time of its last use plus a bonus for earlier uses, and the lowest rank goes first. Ranks of all policies lie on
//! that one scale, so the queues of different tables compare.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::{Item, ItemRef};

/// `Adaptive` counts this many uses at most, each worth a bonus within this range of turnovers.
const MOST_USES: u8 = 7;
const BONUS: RangeInclusive<f64> = 0.02..=2.0;
/// In turnovers: how long probation may last, and how much older than an item that has failed it another may be and
/// still outlast it.
const PROBATION: RangeInclusive<f64> = 0.01..=1.0;
const HEAD_START: f64 = 10.0;
/// An item that returns skips probation if it was away for less than this share of what a settled one may be idle.
/// Were it the whole, each item of a loop would push out the one that is needed next.
const MARGIN: f64 = 0.85;
/// A return this many turnovers after the eviction counts half as much against that as one at once.
const SOON: f64 = 0.25;
/// How far a turnover of such returns moves the length of probation, and the logarithm of the bonus.
const STEPS: (f64, f64) = (0.4, 5.0);
/// The parts of a turnover in which a ghost keeps its age.
const AGE_UNITS: f64 = 4096.0;
/// The clock remembers this many chimes, the older ones ever more thinly.
const CHIMES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// No bonus.
    Lru,
    /// A bonus so large that one use more outweighs any age.
    Lfu,
    /// A new item is on probation, and goes early unless it is used during that. So a scan or a loop cannot push out
    /// what has settled. Evicted items are remembered, and which kinds of them return soonest sets both the length of
    /// probation and the bonus.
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
        let header = item.header();
        let now = self.now();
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
        let header = item.header();
        let now = self.now() as u32;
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
    /// Evicted items, each in the place that its hash gives.
    ghosts: Vec<Ghost>,
    /// Both in turnovers.
    probation: f64,
    bonus: f64,
    /// When the settled item that was evicted last had last been used.
    horizon: u64,
    /// The shares of the last turnover's evictions that were of settled items, and of those used more than once.
    settled: f64,
    frequent: f64,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// A fingerprint, over one bit for whether it had settled and three for its uses.
    marks: u16,
    /// How long it had been idle.
    age: u16,
    evicted_at: u32,
}

const SETTLED: u16 = 8;

impl Default for Ranker {
    fn default() -> Self {
        let (clock, ghosts) = Default::default();
        Self { clock, residents: 0, ghosts, probation: 0.05, bonus: 0.3, horizon: 0, settled: 0.5, frequent: 0.3 }
    }
}

fn fingerprint(hash: u64) -> u16 {
    ((hash >> 32) as u16 | 1) << 4
}

/// Which way a return speaks for a kind of item that makes up this share of all evictions. The kinds that gain are
/// those that return more often for each one evicted.
fn evidence(is_of_kind: bool, share: f64) -> f64 {
    if is_of_kind { 1.0 / share.max(0.02) } else { -1.0 / (1.0 - share).max(0.02) }
}

impl Ranker {
    pub fn set_residents(&mut self, residents: usize) {
        self.residents = residents;
    }

    fn turnover(&self) -> f64 {
        self.residents.max(1) as f64
    }

    fn ghost(&mut self, hash: u64) -> Option<&mut Ghost> {
        let place = (u64::from(hash as u32) * self.ghosts.len() as u64) >> 32;
        self.ghosts.get_mut(place as usize)
    }

    pub(crate) fn rank(&self, policy: Policy, item: ItemRef) -> u64 {
        let header = item.header();
        let now = self.clock.now();
        let used_at = now.saturating_sub((now as u32).wrapping_sub(header.used_at.load(Relaxed)).into());
        let uses = header.uses.load(Relaxed);
        used_at
            + match policy {
                Policy::Lru => 0,
                Policy::Lfu => u64::from(uses) << 32,
                Policy::Adaptive => (f64::from(uses.min(MOST_USES)) * self.bonus * self.turnover()) as u64,
            }
    }

    /// Until something has been evicted, there is room for every item to settle.
    pub(crate) fn needs_probation(&self, item: ItemRef) -> bool {
        !self.ghosts.is_empty() && item.header().uses.load(Relaxed) == 0
    }

    /// What is added to a rank to compare it with that of an item whose probation is over.
    pub(crate) fn head_start(&self) -> u64 {
        (HEAD_START * self.turnover()) as u64
    }

    pub(crate) fn is_probation_over(&self, began: u64) -> bool {
        self.clock.now().saturating_sub(began) as f64 >= self.probation * self.turnover()
    }

    /// For an item that must stay for now: it comes up again after the others.
    pub(crate) fn latest(&self) -> u64 {
        self.clock.now() + 1
    }

    /// A new item has come in.
    pub fn admit(&mut self, item: ItemRef, hash: u64) {
        let now = self.clock.now();
        let turnover = self.turnover();
        let Some(ghost) = self.ghost(hash).filter(|ghost| ghost.marks >> 4 << 4 == fingerprint(hash)) else { return };
        let Ghost { marks, age, evicted_at } = std::mem::take(ghost);
        let uses = marks as u8 & MOST_USES;
        let away = f64::from((now as u32).wrapping_sub(evicted_at)) / turnover;
        if away + f64::from(age) / AGE_UNITS < MARGIN * (now - self.horizon) as f64 / turnover {
            item.header().uses.store(uses.min(MOST_USES / 2) + 1, Relaxed);
        }
        if away < 1.0 {
            let weight = 1.0 / (1.0 + (away / SOON).powi(2)) / turnover;
            let shorter = STEPS.0 * weight * evidence(marks & SETTLED != 0, self.settled);
            self.probation = (self.probation - shorter).clamp(*PROBATION.start(), *PROBATION.end());
            let growth = STEPS.1 * weight * evidence(uses > 1, self.frequent);
            self.bonus = (self.bonus * growth.clamp(-0.5, 0.5).exp()).clamp(*BONUS.start(), *BONUS.end());
        }
    }

    pub(crate) fn remember(&mut self, item: ItemRef, hash: u64, had_settled: bool) {
        let wanted = 2 * self.residents + 1;
        if !(wanted / 2..=wanted + wanted / 2).contains(&self.ghosts.len()) {
            self.ghosts = vec![Ghost::default(); wanted];
        }
        let now = self.clock.now();
        let used_at = self.rank(Policy::Lru, item);
        let turnover = self.turnover();
        let uses = item.header().uses.load(Relaxed).min(MOST_USES);
        self.horizon = if had_settled { used_at } else { self.horizon };
        self.settled += (f64::from(had_settled) - self.settled) / turnover;
        self.frequent += (f64::from(uses > 1) - self.frequent) / turnover;
        let ghost = Ghost {
            marks: fingerprint(hash) | if had_settled { SETTLED } else { 0 } | u16::from(uses),
            age: (now.saturating_sub(used_at) as f64 / turnover * AGE_UNITS) as u16,
            evicted_at: now as u32,
        };
        if let Some(place) = self.ghost(hash) {
            *place = ghost;
        }
    }
}

//! How many bytes must be kept in memory, and how many further members that takes.

use larder_placement::{ClusterMap, Eviction, Size};

use crate::sizes::Sizes;

/// All in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    pub one_copy: f64,
    pub all_copies: f64,
    /// One copy of what no store has, in the caches that want several.
    pub wants_second: f64,
}

/// The room that is there without automatic members, and what each of those adds. All in bytes of budget.
#[derive(Clone, Copy)]
pub(super) struct Supply {
    pub room: f64,
    pub largest: f64,
    pub each: f64,
}

impl Demand {
    /// A cache in which everything may be evicted shrinks with its application, unless `is_deserted` says that no pod
    /// of that stays. Any other cache is to evict only for new data.
    pub fn of(map: &ClusterMap, sizes: &Sizes, is_deserted: bool) -> Self {
        let mut demand = Self::default();
        let mut has_unstored = false;
        for cache in &map.caches {
            let may_shrink = cache.settings.eviction != Eviction::None && !is_deserted;
            let total: Size = sizes.of(cache).iter().copied().sum();
            let kept = if may_shrink { total.protected } else { total.protected.max(total.unstored) } as f64;
            let copies = if cache.settings.replicated { 2 } else { cache.settings.copies };
            demand.one_copy += kept;
            demand.all_copies += kept * copies as f64;
            if copies > 1 && total.unstored > 0 {
                demand.wants_second += kept.max(1.0);
            }
            has_unstored |= total.unstored > 0;
        }
        // With no one to read it, what the stores have need not be in memory.
        if is_deserted && !has_unstored { Self::default() } else { demand }
    }

    /// How many members must be added for one copy of everything, if each is filled to that share.
    pub fn members_for_one_copy(&self, supply: Supply, fill: f64) -> u32 {
        members(self.one_copy / fill - supply.room, supply.each)
    }

    /// The same for all copies. A second copy cannot lie on the member that has the first, however large that is.
    pub fn members_for_all_copies(&self, supply: Supply, fill: f64) -> u32 {
        let for_all = members(self.all_copies / fill - supply.room, supply.each);
        if self.wants_second == 0.0 {
            return for_all;
        }
        let elsewhere = supply.room - supply.largest;
        let for_second = members(self.wants_second / fill - elsewhere, supply.each);
        for_all.max(for_second)
    }
}

/// How many members of that size it takes to hold the bytes.
pub(super) fn members(bytes: f64, each: f64) -> u32 {
    (bytes / each.max(1.0)).ceil().max(0.0) as u32
}

//! How large each partition is and how much each member can hold, by the members' reports.

mod estimate;

use std::{borrow::Cow, collections::BTreeMap};

use larder_placement::{Cache, CacheId, ClusterMap, Holdings, MemberId, Size};

use crate::{Inputs, sessions::Sessions};

#[derive(Default)]
pub(crate) struct Sizes {
    /// By partition: the last size that a primary has given.
    reported: BTreeMap<CacheId, Vec<Option<Size>>>,
    /// The same, with the cache's mean size where none has been given.
    caches: BTreeMap<CacheId, Vec<Size>>,
    /// Of each live storage member.
    members: BTreeMap<MemberId, MemberSize>,
    is_complete: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct MemberSize {
    /// The container's limit, and the part of it that copies may take.
    pub memory: u64,
    pub budget: u64,
}

impl Sizes {
    pub fn update(&mut self, map: &ClusterMap, inputs: &Inputs, sessions: &Sessions) {
        self.forget_outdated(map, sessions);
        self.members.clear();
        self.is_complete = true;
        for member in map.members.iter().filter(|member| member.stores() && member.is_live()) {
            let memory = inputs.pods.get(&member.uid).map_or(member.memory, |pod| pod.memory);
            let report = sessions.of(member.id).filter(|session| session.has_reported).map(|session| &session.report);
            self.is_complete &= report.is_some();
            let holdings = match report.and_then(|report| report.holdings.as_ref()) {
                Some(holdings) => Cow::Borrowed(holdings),
                None => Cow::Owned(estimate::holdings(map, member.id, memory, report)),
            };
            self.members.insert(member.id, MemberSize { memory, budget: holdings.budget });
            self.note(map, member.id, &holdings);
        }
        self.caches = map.caches.iter().map(|cache| (cache.id, self.with_guesses(map, cache))).collect();
    }

    /// A partition that a current report leaves out is empty.
    fn forget_outdated(&mut self, map: &ClusterMap, sessions: &Sessions) {
        self.reported.retain(|&id, _| map.cache(id).is_some());
        for cache in &map.caches {
            let sizes = self.reported.entry(cache.id).or_default();
            sizes.resize(cache.partitions.len(), None);
            for (size, partition) in sizes.iter_mut().zip(&cache.partitions) {
                if !partition.in_sync.iter().any(|&id| map.is_live(id)) {
                    *size = None;
                } else if sessions.of_primary(partition).is_some()
                    && partition.primary().is_some_and(|id| map.is_live(id))
                {
                    *size = Some(Size::default());
                }
            }
        }
    }

    fn note(&mut self, map: &ClusterMap, member: MemberId, holdings: &Holdings) {
        for &(shard, size) in &holdings.partitions {
            if map.partition(shard).is_some_and(|(_, partition)| partition.primary() == Some(member))
                && let Some(sizes) = self.reported.get_mut(&shard.cache)
            {
                sizes[shard.partition.index()] = Some(size);
            }
        }
    }

    fn with_guesses(&self, map: &ClusterMap, cache: &Cache) -> Vec<Size> {
        let reported = &self.reported[&cache.id];
        let mean = reported.iter().flatten().copied().sum::<Size>().share(reported.iter().flatten().count());
        let is_held = |index: usize| cache.partitions[index].in_sync.iter().any(|&id| map.is_live(id));
        let guess = |index: usize| if is_held(index) { mean } else { Size::default() };
        reported.iter().enumerate().map(|(index, size)| size.unwrap_or_else(|| guess(index))).collect()
    }

    /// By partition. A cache that is newer than the last update is empty.
    pub fn of(&self, cache: &Cache) -> Cow<'_, [Size]> {
        match self.caches.get(&cache.id) {
            Some(sizes) => Cow::Borrowed(sizes),
            None => Cow::Owned(vec![Size::default(); cache.partitions.len()]),
        }
    }

    /// Whether every live storage member has reported.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub fn member(&self, id: MemberId) -> MemberSize {
        self.members.get(&id).copied().unwrap_or_default()
    }

    /// The budget that so much memory gives the present members.
    pub fn budget_of(&self, memory: u64) -> f64 {
        let budgets: f64 = self.members.values().map(|member| member.budget as f64).sum();
        let limits: f64 = self.members.values().map(|member| member.memory as f64).sum();
        memory as f64 * budgets / limits.max(1.0)
    }

    pub fn mean_budget(&self) -> f64 {
        self.members.values().map(|member| member.budget as f64).sum::<f64>() / self.members.len().max(1) as f64
    }
}

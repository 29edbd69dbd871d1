//! How a cache is doing, in the figures that its status shows.

use larder_placement::{Cache, ClusterMap, Partition, planner::Plan, safety};

use crate::targets;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Partitions without a live copy that is in sync.
    pub unavailable: usize,
    /// Copies that are live and in sync, and how many there should be.
    pub copies: usize,
    pub wanted: usize,
    /// Partitions that are not yet as planned.
    pub moving: usize,
    /// Copies that fit nowhere.
    pub pending: usize,
    pub exceptions: usize,
    /// The widest level of which one unit may be lost; see [`safety::survives`].
    pub survives: Option<usize>,
    /// Partitions with copies nearer each other than `minSeparation`.
    pub too_near: usize,
    /// Regions that have a primary outside their domain.
    pub unpinned: Vec<String>,
}

impl Health {
    /// Without a plan, only the moves that have begun are counted, and nothing is known to be pending.
    pub fn of(map: &ClusterMap, cache: &Cache, plan: Option<&Plan>) -> Self {
        let live = |partition: &Partition| partition.in_sync.iter().filter(|&&id| map.is_live(id)).count();
        let storage = map.members.iter().filter(|member| member.stores() && member.is_live()).count();
        let each = if cache.settings.replicated { storage.max(1) } else { cache.settings.copies };
        let is_moving = |(index, partition): &(usize, &Partition)| {
            let target = plan.and_then(|plan| plan.partitions.get(*index)).unwrap_or(&partition.in_sync);
            target.first() != partition.in_sync.first()
                || partition.holders().count() != target.len()
                || target.iter().any(|id| !partition.in_sync.contains(id))
        };
        let is_unpinned = |region: &&larder_placement::Region| {
            let primary = |number: usize| map.member(cache.partitions.get(number)?.primary()?);
            let is_inside = |number| primary(number).is_some_and(|it| targets::is_in(map, it, &region.domain));
            !(region.domain.is_empty() || region.is_placed() && region.partitions().all(is_inside))
        };
        let separation = cache.settings.placement.min_separation.as_ref().and_then(|name| map.topology.level(name));
        Self {
            unavailable: cache.partitions.iter().filter(|partition| live(partition) == 0).count(),
            copies: cache.partitions.iter().map(|partition| live(partition).min(each)).sum(),
            wanted: each * cache.partitions.len(),
            moving: cache.partitions.iter().enumerate().filter(is_moving).count(),
            pending: plan.map_or(0, |plan| plan.pending.len()),
            exceptions: map.exceptions(cache),
            survives: safety::survives(map, cache),
            too_near: separation
                .filter(|_| !cache.settings.replicated)
                .map_or(0, |level| safety::too_near(map, cache, level)),
            unpinned: cache.regions.iter().filter(is_unpinned).map(|region| region.name.clone()).collect(),
        }
    }

    /// Whether every partition is served and nothing is left to move.
    pub fn is_settled(&self) -> bool {
        self.unavailable == 0 && self.moving == 0
    }
}

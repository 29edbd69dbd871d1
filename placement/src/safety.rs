//! What a cache would survive, judged by the copies that are in sync now.

use crate::{Cache, ClusterMap, Member, Partition};

fn live<'a>(map: &'a ClusterMap, partition: &'a Partition) -> impl Iterator<Item = &'a Member> {
    partition.in_sync.iter().filter_map(|&id| map.member(id)).filter(|member| member.is_live())
}

/// The widest level of which any one unit can be lost with every partition keeping a copy. The number of levels
/// stands for a single member, and `None` for not even that.
///
/// A missing label proves no separation: a node without a zone may well be in the zone of another copy.
pub fn survives(map: &ClusterMap, cache: &Cache) -> Option<usize> {
    let levels = map.topology.0.len();
    let apart = |a: &Member, b: &Member| {
        let mut labels = a.position.labels.iter().zip(&b.position.labels);
        labels.position(|(a, b)| a.is_some() && b.is_some() && a != b).unwrap_or(levels)
    };
    let mut widest = 0;
    for partition in &cache.partitions {
        let copies: Vec<&Member> = live(map, partition).collect();
        let pairs = copies.iter().enumerate().flat_map(|(i, a)| copies[..i].iter().map(move |b| (*a, *b)));
        let mut best = None;
        for (a, b) in pairs {
            best = Some(best.unwrap_or(usize::MAX).min(apart(a, b)));
            if best <= Some(widest) {
                break;
            }
        }
        widest = widest.max(best?);
    }
    // A level that no node is labelled for is no level of this cluster.
    let labelled = |level: usize| map.members.iter().any(|m| m.position.labels.get(level).is_some_and(Option::is_some));
    (widest..levels).find(|&level| labelled(level)).or(Some(levels))
}

/// How many partitions have two copies that are not separated at `level`.
pub fn too_near(map: &ClusterMap, cache: &Cache, level: usize) -> usize {
    let crowded = |partition: &&Partition| {
        let mut units: Vec<_> = live(map, partition).map(|member| member.position.unit.prefix(level + 1)).collect();
        units.sort_unstable();
        units.windows(2).any(|pair| pair[0] == pair[1])
    };
    cache.partitions.iter().filter(crowded).count()
}

/// What the loss of some members would cost one cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss {
    /// Partitions with no copy left.
    pub partitions_lost: usize,
    /// Partitions that pause while another copy is promoted.
    pub failovers: usize,
    pub copies_lost: usize,
}

pub fn loss(map: &ClusterMap, cache: &Cache, is_lost: impl Fn(&Member) -> bool) -> Loss {
    let mut loss = Loss::default();
    for partition in &cache.partitions {
        let fates: Vec<bool> = live(map, partition).map(&is_lost).collect();
        loss.copies_lost += fates.iter().filter(|&&lost| lost).count();
        if fates.iter().all(|&lost| lost) {
            loss.partitions_lost += 1;
        } else if fates[0] {
            loss.failovers += 1;
        }
    }
    loss
}

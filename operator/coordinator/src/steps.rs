//! Takes each partition one safe step towards its target.
//!
//! A new copy is first filled, then joins the voters, and is in sync only once the primary has reported it caught
//! up as a voter. Only then is a primary swapped or an old copy dropped.

use std::collections::BTreeSet;

use larder_placement::{ClusterMap, MemberId, MemberState, Owners, Partition, Replication};

use crate::{sessions::Sessions, targets::Targets};

/// What is known of members beyond their states in the map.
pub(crate) struct Findings {
    pub stopped: BTreeSet<MemberId>,
    pub in_doubt: BTreeSet<MemberId>,
}

pub(crate) fn advance(map: &mut ClusterMap, targets: &Targets, sessions: &Sessions, findings: &Findings) {
    let Findings { stopped, in_doubt } = findings;
    let mut caches = std::mem::take(&mut map.caches);
    let has_ended = |id: MemberId| map.member(id).is_none_or(|member| member.state == MemberState::Ended);
    let running = map.members.iter().filter(|member| member.stores() && member.state != MemberState::Ended);
    let oldest_map = running.map(|member| sessions.oldest_map(member)).min();
    let may_restart = |partition: &Partition, target: &Owners| {
        // A copy that was dropped, and does not know it, may hold a lease from a member that has ended.
        let is_known = oldest_map.is_none_or(|oldest| oldest >= partition.epoch);
        partition.in_sync.iter().all(|&id| {
            // With nowhere to restart it, a member that is only down may as well keep the partition.
            if has_ended(id) { is_known || stopped.contains(&id) } else { stopped.contains(&id) && !target.is_empty() }
        })
    };
    // A member that is down may come back, so its copy is not given up for one that may be dead too.
    let must_wait = |partition: &Partition| {
        partition.in_sync.iter().any(|&id| !map.is_live(id) && !has_ended(id))
            && partition.in_sync.iter().all(|id| !map.is_live(*id) || in_doubt.contains(id))
    };
    for cache in &mut caches {
        let Some(plan) = targets.plan(cache.id) else { continue };
        let is_async = cache.settings.replication == Replication::Async;
        let shards: Vec<_> = cache.shards().map(|(shard, _)| shard).collect();
        for ((shard, partition), target) in shards.into_iter().zip(&mut cache.partitions).zip(&plan.partitions) {
            let mut next = partition.clone();
            if partition.in_sync.iter().any(|&id| map.is_live(id)) {
                if must_wait(partition) {
                    continue;
                }
                drop_the_dead(&mut next, target, map);
                if !target.is_empty() {
                    let settled = next == *partition && sessions.is_settled(shard, partition);
                    approach(&mut next, target, settled, is_async);
                }
            } else if may_restart(partition, target) && partition.in_sync != *target {
                cache.has_restarted |= !partition.in_sync.is_empty();
                next = Partition { origin: map.epoch, in_sync: target.clone(), ..Partition::default() };
            }
            if next != *partition {
                *partition = Partition { epoch: map.epoch, ..next };
            }
        }
    }
    map.caches = caches;
}

fn drop_the_dead(partition: &mut Partition, target: &Owners, map: &ClusterMap) {
    let primary = partition.primary();
    for owners in [&mut partition.in_sync, &mut partition.joining, &mut partition.filling] {
        owners.retain(|id| map.is_live(*id));
    }
    if partition.primary() != primary {
        partition.in_sync.sort_by_key(|id| target.iter().position(|wanted| wanted == id).unwrap_or(usize::MAX));
        // The new primary cannot vouch for what the old one sent them, and writes should not wait for a snapshot.
        partition.filling.extend(partition.joining.drain(..));
    }
}

fn approach(partition: &mut Partition, target: &Owners, settled: bool, is_async: bool) {
    partition.joining.retain(|id| target.contains(id));
    partition.filling.retain(|id| target.contains(id));
    let wants_swap = partition.primary() != target.first().copied();
    // An `Async` primary may have acknowledged what its successor lacks, unless it was strict when it settled.
    let may_swap = !is_async || partition.strict;
    if settled {
        partition.in_sync.extend(partition.joining.drain(..));
        partition.joining = std::mem::take(&mut partition.filling);
        let complete = target.iter().all(|id| partition.in_sync.contains(id));
        if complete && wants_swap && may_swap {
            (partition.in_sync, partition.strict) = (target.clone(), false);
        } else {
            partition.strict = is_async && wants_swap;
            if complete && !wants_swap {
                partition.in_sync.retain(|id| target.contains(id));
            }
        }
    }
    let missing: Owners = target.iter().copied().filter(|&id| !partition.has_holder(id)).collect();
    partition.filling.extend(missing);
}

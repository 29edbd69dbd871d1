//! Takes a cache's keys to the partitions that its regions assign them, one step in each map.
//!
//! All state is in the map, so the next leader goes on where this one stops. Epochs serve as the clock, since each is
//! the Unix millisecond in which its map was made.

mod fit;

use std::{collections::BTreeSet, ops::Range};

use larder_placement::{
    Cache, ClusterMap, Epoch, Hold, MOVE_POSITIONS, Move, MoveProgress, MoveReport, Moves, Partition, Place, Region,
    Shard,
};

use self::fit::Obstacle;
use crate::sessions::Sessions;

/// A slice is given up after this many milliseconds, which is half of the time that an operation may wait.
const LONGEST_FENCE: u64 = 5_000;
/// The milliseconds between two slices, in which transactions that need keys of both can run.
const REST: u64 = 100;
/// The milliseconds after which a move is tried again that had no room, and one that fenced its keys in vain.
const RETRY: u64 = 10_000;
const RETRY_AFTER_FENCE: u64 = 20_000;

/// Replaces the cache's regions, and leaves every key where it is.
pub(crate) fn set_regions(cache: &mut Cache, regions: Vec<Region>) {
    if cache.moves.places.is_empty() {
        let place = |region: &Region| Place {
            prefix: region.prefix.clone(),
            partitions: cache.wanted_partitions(region.prefix.as_bytes()),
            hold: None,
        };
        // A prefix that is in both lists gets the same place twice, and `begin` keeps one.
        cache.moves.places = cache.regions.iter().chain(&regions).map(place).collect();
    }
    cache.regions = regions;
}

/// Whether the regions assign some key to other partitions than it lies in.
pub(crate) fn is_needed(cache: &Cache) -> bool {
    cache.moves.places.iter().any(|place| cache.is_misplaced(place))
}

/// Takes the next step, if the members have finished the last. `map` is the one that is being made.
pub(crate) fn advance(cache: &mut Cache, map: &ClusterMap, sessions: &Sessions) {
    match cache.moves.current.clone() {
        Some(current) if current.slice.is_some() => end_slice(cache, current, map, sessions),
        Some(current) => go_on(cache, current, map, sessions),
        None => {}
    }
    if cache.moves.current.is_none() && !cache.moves.places.is_empty() {
        begin(cache, map.epoch);
    }
}

/// The same routing as the cache's places give, with a place for each region and none that says nothing.
fn places(cache: &Cache) -> Vec<Place> {
    let partitions_of =
        |key: &[u8]| cache.moves.place(key).map_or(0..cache.partitions.len(), |place| place.partitions.clone());
    let differs_from_outer = |place: &&Place| {
        let outer = place.prefix.as_bytes().split_last().map_or(&[][..], |(_, shorter)| shorter);
        place.partitions != partitions_of(outer)
    };
    let mut prefixes = BTreeSet::from_iter(cache.regions.iter().map(|region| &region.prefix));
    prefixes.extend(cache.moves.places.iter().filter(differs_from_outer).map(|place| &place.prefix));
    let place = |prefix: &String| match cache.moves.places.iter().find(|place| place.prefix == *prefix) {
        Some(place) => place.clone(),
        None => Place { prefix: prefix.clone(), partitions: partitions_of(prefix.as_bytes()), hold: None },
    };
    prefixes.into_iter().map(place).collect()
}

/// Begins the move of a place that is not held, and forgets the places once all are as wanted.
fn begin(cache: &mut Cache, epoch: Epoch) {
    let mut places = places(cache);
    for place in &mut places {
        if !cache.is_misplaced(place) {
            place.hold = None;
        }
    }
    let retry_at = |place: &Place| place.hold.as_ref().map(|hold| hold.until);
    let Some(next) = places.iter().filter(|place| cache.is_misplaced(place)).min_by_key(|place| retry_at(place)) else {
        cache.moves.places.clear();
        return;
    };
    if retry_at(next) <= Some(epoch) {
        cache.moves.current = Some(Move {
            prefix: next.prefix.clone(),
            from: next.partitions.clone(),
            to: cache.wanted_partitions(next.prefix.as_bytes()),
            since: epoch,
            ..Move::default()
        });
    }
    cache.moves.places = places;
}

/// Decides what follows while no slice is fenced.
fn go_on(cache: &mut Cache, mut current: Move, map: &ClusterMap, sessions: &Sessions) {
    let wanted = cache.wanted_partitions(current.prefix.as_bytes());
    // A move to where no one wants the keys goes on only if it is on its way back already.
    if wanted == current.from || (wanted != current.to && !current.is_undoing) {
        settle_place(&mut cache.moves, &current);
        cache.moves.current = Some(reversed(current, map.epoch));
        return;
    }
    let Some(reports) = reports(cache, &current, sessions) else { return };
    if reports.iter().any(|report| report.progress != MoveProgress::Done) {
        return;
    }
    if current.moved == MOVE_POSITIONS {
        settle_place(&mut cache.moves, &current);
        cache.moves.current = None;
        return;
    }
    let held_until = place_mut(&mut cache.moves, &current).and_then(|place| Some(place.hold.as_ref()?.until));
    if let Some(until) = held_until.filter(|&until| current.since < until) {
        if current.moved == 0 {
            // Other places may move meanwhile.
            cache.moves.current = None;
        } else if map.epoch >= until {
            cache.moves.current = Some(Move { since: map.epoch, ..current });
        }
        return;
    }
    let has_told_room = |member| sessions.of(member).is_some_and(|session| session.report.epoch >= current.since);
    // A fence changes epochs, which would make the copies that are being filled start over.
    let is_steady = |(shard, partition): (Shard, &Partition)| {
        partition.holders().count() == partition.in_sync.len()
            && partition.holders().all(has_told_room)
            && sessions.is_settled(shard, partition)
    };
    if !involved(cache, &current).all(is_steady) || (current.moved > 0 && map.epoch.0 < current.since.0 + REST) {
        return;
    }
    match fit::slices(cache, &current, &reports, map, sessions) {
        Ok(count) => {
            set_hold(&mut cache.moves, &current, None);
            current.slice = Some(next_slice(&current, count));
            change_routing(cache, current, map.epoch);
        }
        Err(obstacle) => set_hold(&mut cache.moves, &current, Some(obstacle.hold(Epoch(map.epoch.0 + RETRY)))),
    }
}

/// Routes the fenced slice to its new partitions once they have all of it, or else gives it up.
fn end_slice(cache: &mut Cache, mut current: Move, map: &ClusterMap, sessions: &Sessions) {
    // Primaries keep their progress for one epoch, and a partition that has started over has lost what it was sent.
    let is_disturbed = |(_, partition): (Shard, &Partition)| {
        partition.epoch != current.since || partition.primary().is_none_or(|primary| !map.is_live(primary))
    };
    let is_called_off = involved(cache, &current).any(is_disturbed);
    let reports = reports(cache, &current, sessions);
    let has_failed = reports.iter().flatten().any(|report| report.progress == MoveProgress::Failed);
    let is_copied = reports.is_some_and(|all| all.iter().all(|report| report.progress == MoveProgress::Done));
    let Some(slice) = current.slice.take() else { return };
    if is_called_off {
        // The slice is copied again once the partitions are steady.
    } else if is_copied {
        current.moved += slice.end - slice.start;
        cache.moves.switches += 1;
        cache.moves.switched_in = map.epoch;
    } else if has_failed || map.epoch.0 >= current.since.0 + LONGEST_FENCE {
        let obstacle = if has_failed { Obstacle::Refused } else { Obstacle::TooSlow };
        set_hold(&mut cache.moves, &current, Some(obstacle.hold(Epoch(map.epoch.0 + RETRY_AFTER_FENCE))));
    } else {
        return;
    }
    change_routing(cache, current, map.epoch);
}

/// Equal epochs must prove that two members agree on which keys a partition serves.
fn change_routing(cache: &mut Cache, current: Move, epoch: Epoch) {
    for number in current.from.clone().chain(current.to.clone()) {
        cache.partitions[number].epoch = epoch;
    }
    cache.moves.current = Some(Move { since: epoch, ..current });
}

/// The move that takes this one back. Both route every key alike.
fn reversed(current: Move, epoch: Epoch) -> Move {
    Move {
        prefix: current.prefix,
        from: current.to,
        to: current.from,
        start: (current.start + current.moved) % MOVE_POSITIONS,
        moved: MOVE_POSITIONS - current.moved,
        slice: None,
        since: epoch,
        is_undoing: !current.is_undoing,
    }
}

/// The first of `count` slices of what is left. It stops at the end of the hash order.
fn next_slice(current: &Move, count: u64) -> Range<u64> {
    let start = (current.start + current.moved) % MOVE_POSITIONS;
    let length = (MOVE_POSITIONS - current.moved).div_ceil(count);
    start..MOVE_POSITIONS.min(start + length)
}

fn involved<'a>(cache: &'a Cache, current: &'a Move) -> impl Iterator<Item = (Shard, &'a Partition)> {
    cache.shards().filter(|(shard, _)| current.involves(shard.partition))
}

/// What the primaries say of the present step, once all of them have heard of it.
fn reports<'a>(cache: &Cache, current: &Move, sessions: &'a Sessions) -> Option<Vec<&'a MoveReport>> {
    let mut primaries = BTreeSet::new();
    let mut reports = Vec::new();
    for (_, partition) in involved(cache, current) {
        let report = &sessions.of_primary(partition).filter(|session| session.report.epoch >= current.since)?.report;
        if primaries.insert(partition.primary()) {
            reports.push(report.moves.iter().find(|report| report.cache == cache.id)?);
        }
    }
    Some(reports)
}

fn place_mut<'a>(moves: &'a mut Moves, current: &Move) -> Option<&'a mut Place> {
    moves.places.iter_mut().find(|place| place.prefix == current.prefix)
}

/// Gives the place the move's target: it has the keys now, or is where the reversed move starts from.
fn settle_place(moves: &mut Moves, current: &Move) {
    if let Some(place) = place_mut(moves, current) {
        place.partitions = current.to.clone();
        place.hold = None;
    }
}

fn set_hold(moves: &mut Moves, current: &Move, hold: Option<Hold>) {
    if let Some(place) = place_mut(moves, current) {
        place.hold = hold;
    }
}

//! A primary's side of keys that change partition. `larder_placement::Moves` has the steps.

use std::{collections::BTreeMap, ops::Range};

use larder_engine::{Cursor, ItemRef, pin};
use larder_placement::{Move, PartitionId, RuntimeRegion, move_position};
use larder_values::{Failure, Seq, Verb};

use crate::{Adoption, Change, Current, Entry, Log, Tier, Whole, WriteContext, charge, is_dirty, is_through};

/// How far a walk of a table has come.
pub enum Walk {
    At(Cursor),
    /// Something must happen before the walk can go on from where it was.
    Blocked,
    Ended,
}

impl From<Option<Cursor>> for Walk {
    fn from(rest: Option<Cursor>) -> Self {
        rest.map_or(Self::Ended, Self::At)
    }
}

/// What one partition has yet to move.
#[derive(Default)]
pub struct Survey {
    pub bytes: BTreeMap<PartitionId, u64>,
    pub largest: u64,
    /// A run-time region whose keys would be parted from its marker.
    pub runtime_region: Option<String>,
    /// The last entry that drops a stray.
    pub swept_to: Seq,
}

/// The memory and disk that the item takes.
fn weight(item: ItemRef) -> usize {
    let on_disk = Current::of(item).filter(|item| matches!(item.tier, Tier::Disk(_)));
    charge(item) + on_disk.map_or(0, Current::length)
}

/// Drops the strays among the next `steps` items, and measures those that are yet to move.
pub fn sweep(context: &mut WriteContext, current: &Move, from: Cursor, steps: &mut usize, survey: &mut Survey) -> Walk {
    let cache = context.scope.cache;
    let here = context.scope.shard.partition;
    let items = context.log.contents.items.clone();
    let gathers_keys = current.to.len() < cache.partitions.len();
    let guard = pin();
    let rest = items.table.iter(from, &guard).batch(|item| {
        let key = item.key();
        if cache.is_stray(here, key) {
            context.log_change(key, Change::Drop, Verb::None);
            survey.swept_to = context.log.last();
        } else if cache.moves.of_key(key).is_some() {
            let destination = cache.partition_among(key, &current.to);
            if destination != here {
                *survey.bytes.entry(destination).or_default() += weight(item) as u64;
                survey.largest = survey.largest.max(weight(item) as u64);
            }
        } else if let Some(region) = RuntimeRegion::of_marker(key)
            && gathers_keys
            && region.overlaps(&current.prefix)
        {
            survey.runtime_region = Some(region.name().into());
        }
        *steps = steps.saturating_sub(1);
        *steps > 0 && !context.is_full()
    });
    rest.into()
}

/// Adds about `room` bytes of the fenced items to the batches for their new partitions. The copy must be current.
pub fn export(
    context: &mut WriteContext,
    (current, slice): (&Move, &Range<u64>),
    from: Cursor,
    steps: &mut usize,
    mut room: usize,
    batches: &mut BTreeMap<PartitionId, Vec<Whole>>,
) -> Walk {
    let cache = context.scope.cache;
    let shard = context.scope.shard;
    let mut locks = context.log.intents.prepared.values().flat_map(|prepared| &prepared.locks);
    if locks.any(|(key, _)| cache.is_fenced(key)) {
        return Walk::Blocked;
    }
    let items = context.log.contents.items.clone();
    let guard = pin();
    let mut found = Vec::new();
    let rest = items.table.iter(from.max(Cursor(slice.start << 32)), &guard).batch(|item| {
        if cache.is_fenced(item.key()) && !cache.is_stray(shard.partition, item.key()) {
            let destination = cache.partition_among(item.key(), &current.to);
            if destination != shard.partition {
                found.push((destination, item));
                room = room.saturating_sub(weight(item));
            }
        }
        *steps = steps.saturating_sub(1);
        *steps > 0 && room > 0 && move_position(items.table.hash(item)) < slice.end
    });
    let mut is_blocked = false;
    for &(_, item) in &found {
        is_blocked |= context.budget.disk.recall(shard, &mut context.log.contents, item);
        // A writer waits here for the store's answer, and would take the item's removal for that.
        is_blocked |= is_dirty(item) && is_through(cache, item.key(), Current::of(item));
    }
    if is_blocked {
        return Walk::Blocked;
    }
    for (destination, item) in found {
        batches.entry(destination).or_default().push(context.log.contents.whole(cache, item));
    }
    rest.filter(|rest| move_position(rest.hash()) < slice.end).into()
}

/// Puts the items into the log as they are. They are strays until the map routes their slice here.
pub fn adopt(context: &mut WriteContext, adoption: &Adoption) -> Result<(), Failure> {
    let scope = context.scope;
    let cache = context.scope.cache;
    let current = cache.moves.current.as_ref().filter(|current| current.since == adoption.slice);
    let current = current.ok_or(Failure::Busy)?;
    for key in adoption.items.iter().map(|item| &item.record.key) {
        let is_bound_here = cache.partition_among(key, &current.to) == scope.shard.partition;
        if !is_bound_here || !cache.is_fenced(key) || !cache.is_stray(scope.shard.partition, key) {
            return Err(Failure::Apart);
        }
        if context.shortage.refuses(scope, key) {
            return Err(Failure::OutOfMemory);
        }
    }
    for item in &adoption.items {
        context.append(Entry::new(item.record.key.clone(), Change::PutOpen(Box::new(item.clone())), Verb::None));
    }
    Ok(())
}

/// The entry that takes the log past every version that an adopted key can have had, unless the log is there already.
/// Without it, a later write could give a key a version that a client still knows from the key's old partition.
pub fn outrank_adopted(context: &WriteContext) -> Option<Entry> {
    let floor = Log::start_of(context.scope.cache.moves.switched_in);
    (context.log.last() < floor).then(|| Entry::new(Default::default(), Change::Skip(floor), Verb::None))
}

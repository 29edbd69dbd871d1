//! What a primary does for the regions that clients make. Each is one step, so a drop races with no write.

use std::collections::BTreeSet;

use bytes::Bytes;
use larder_engine::{Cursor, pin};
use larder_placement::RuntimeRegion;
use larder_values::{Failure, Reply, Token};

use super::program::{Attempt, run_as_one};
use crate::{Command, Entry, Missing, Operation, Ran, WriteContext, Writer};

fn require(attempt: &mut Attempt, marker: &Bytes) -> Result<(), Failure> {
    match attempt.run(Operation { key: marker.clone(), command: Command::Exists }) {
        Reply::Flag(true) => Ok(()),
        Reply::Failed(failure) => Err(failure),
        _ => Err(Failure::NoRegion),
    }
}

/// Runs the operation if the region that its key is in exists.
pub fn run_in_region(writer: &mut Writer, context: &mut WriteContext, operation: &Operation) -> Result<Ran, Missing> {
    let marker = RuntimeRegion::of_key(&operation.key).map(|region| Bytes::from(region.marker()));
    run_as_one(writer, context, (&[], operation.command.is_read()), |attempt| {
        require(attempt, &marker.ok_or(Failure::NoRegion)?)?;
        Ok(attempt.run(operation.clone()))
    })
}

/// See [`Command::DropRegion`].
pub fn drop_region(writer: &mut Writer, context: &mut WriteContext, marker: &Bytes) -> Result<Ran, Missing> {
    let found = RuntimeRegion::of_marker(marker).map(|region| keys_with(context, region.prefix().as_bytes()));
    run_as_one(writer, context, (&[], false), |attempt| {
        require(attempt, marker)?;
        let (keys, are_all) = found.ok_or(Failure::NoRegion)?;
        let mut removed = 0;
        for key in keys.into_iter().chain(are_all.then(|| marker.clone())) {
            let is_item = key != marker;
            match attempt.run(Operation { key, command: Command::Delete }) {
                Reply::Failed(failure) => return Err(failure),
                reply => removed += i64::from(is_item && reply == Reply::Flag(true)),
            }
        }
        Ok(Reply::Tokens(vec![Token::Integer(removed), Token::Integer(are_all.into())]))
    })
}

/// As many of the keys with that prefix as one step may remove, and whether those are all.
fn keys_with(context: &WriteContext, prefix: &[u8]) -> (BTreeSet<Bytes>, bool) {
    let log = &*context.log;
    let guard = pin();
    let mut keys = BTreeSet::new();
    let in_table = log.contents.items.table.iter(Cursor::default(), &guard).map(|item| item.key());
    let is_there = |key: &&[u8]| log.latest(context.scope.cache, key, &guard).is_some_and(|it| it.item.is_some());
    let all = in_table.chain(log.after(log.applied).map(|entry| &entry.key[..]));
    let mut room = context.budget.limits.log.min(context.budget.limits.program() / 2);
    for key in all.filter(|key| key.starts_with(prefix)).filter(is_there) {
        if room == 0 {
            return (keys, false);
        }
        room = room.saturating_sub(size_of::<Entry>() + key.len());
        keys.insert(Bytes::copy_from_slice(key));
    }
    (keys, true)
}

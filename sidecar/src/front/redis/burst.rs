//! A run of plain GETs and SETs, which skip planning. The GETs at its start are looked up together, and answered on the
//! spot for as long as this member's copies can do that. The rest join the batch.

use std::borrow::Cow;

use bytes::Bytes;
use larder_member::{Local, View};
use larder_placement::Database;
use larder_redis::{Frame, NotPlain, Plain, Shape};
use smallvec::SmallVec;

use super::{slowlog::Timing, wire::Wire};
use crate::{
    clock,
    core::Core,
    execute::{Batch, Sink, databases},
    heat::Request,
};

const BURST: usize = 32;

/// Takes one or more commands for the database `selected` from the input, and returns the name of the last. The parser
/// must be between two commands.
pub fn take(
    core: &Core,
    selected: i64,
    wire: &mut Wire,
    batch: &mut Batch,
    timing: &mut Timing,
) -> Result<&'static str, NotPlain> {
    let (first, mut end) = Plain::parse(&wire.input, 0)?;
    let view = core.view();
    let (_, database) = databases::find(&view.map, selected).map_err(|_| NotPlain::Other)?;
    let mut commands = SmallVec::<[Plain; BURST]>::new();
    commands.push(first);
    while commands.len() < BURST
        && let Ok((next, after)) = Plain::parse(&wire.input, end)
    {
        commands.push(next);
        end = after;
    }
    let input = wire.input.split_to(end).freeze();
    core.metrics.redis_commands.inc_by(commands.len() as u64);

    let gets = commands.iter().take_while(|plain| plain.put.is_none()).count();
    let answered =
        if gets > 0 && batch.is_empty() { answer(core, &view, database, &input, &commands[..gets], wire) } else { 0 };
    for plain in &commands[answered..] {
        let (name, shape) = if plain.put.is_some() { ("SET", Shape::Status) } else { ("GET", Shape::Plain) };
        timing.note(|| vec![name.into(), input.slice(plain.key.clone())]);
        batch.push(database, plain.operation(&input), shape);
    }
    Ok(if commands[commands.len() - 1].put.is_some() { "set" } else { "get" })
}

/// Returns how many of the first GETs it has answered.
fn answer(core: &Core, view: &View, database: Database, input: &Bytes, gets: &[Plain], wire: &mut Wire) -> usize {
    let stored_key = |plain: &Plain| database.keyspace.stored(Cow::Borrowed(&input[plain.key.clone()]));
    let keys = SmallVec::<[Cow<[u8]>; BURST]>::from_iter(gets.iter().map(stored_key));
    let places = SmallVec::<[Local; BURST]>::from_iter(keys.iter().map_while(|key| view.locate(database.cache, key)));
    // One lookup has no other to wait with.
    if places.len() > 1 {
        Local::preload(&places);
    }
    let now = clock::now();
    let guard = larder_engine::pin();
    let mut hits = 0;
    let mut misses = 0;
    for value in places.iter().map_while(|place| place.string(now, &guard)) {
        match value {
            Some(value) if wire.try_say_bulk(value) => hits += 1,
            // Large replies need a share of memory, which the pipeline sees to.
            Some(_) => break,
            None => {
                wire.say(&Frame::Null);
                misses += 1;
            }
        }
    }
    let answered = hits + misses;
    core.heat.note(answered, |at| Some(Request { shard: places[at].shard(), key: &keys[at], needs_primary: false }));
    core.metrics.count_operations(answered, answered);
    core.metrics.count_reads(hits, misses);
    answered
}

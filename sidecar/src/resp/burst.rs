//! A run of plain GETs and SETs. They are looked up together, and answered on the spot for as long as this member
//! can do that alone. The rest join the pipeline.

use std::{borrow::Cow, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use larder_placement::Database;
use larder_replication::{Local, Put, View};
use larder_resp::{Frame, NotPlain, OK, Plain, Shape, write_bulk};
use smallvec::SmallVec;

use super::{connection::Connection, databases, wire::FLUSH};
use crate::{clock, heat::Request};

const BURST: usize = 32;

fn shape(plain: &Plain) -> Shape {
    if plain.put.is_some() { Shape::Status } else { Shape::Plain }
}

impl Connection<'_> {
    /// Takes one or more commands from the input, or says why not. The parser must be between two commands.
    pub(super) fn burst(&mut self) -> Result<(), NotPlain> {
        let (first, mut end) = Plain::parse(&self.wire.input, 0)?;
        let view = self.driver.view();
        let (cache, database) = databases::find(&view.map, self.session.database).map_err(|_| NotPlain::Other)?;
        let mut commands = SmallVec::<[Plain; BURST]>::new();
        commands.push(first);
        while commands.len() < BURST
            && let Ok((next, after)) = Plain::parse(&self.wire.input, end)
        {
            commands.push(next);
            end = after;
        }
        let input = self.wire.input.split_to(end).freeze();
        self.driver.counts.commands.fetch_add(commands.len(), Relaxed);
        let is_next = self.pipeline.steps() == 0 && (commands[0].put.is_none() || view.map.has_sole_copies(cache));
        let answered = if is_next { self.answer(&view, database, &input, &commands) } else { 0 };
        self.last_command = if commands[commands.len() - 1].put.is_some() { "set" } else { "get" };
        for plain in &commands[answered..] {
            let name = if plain.put.is_some() { "SET" } else { "GET" };
            self.timing.note(|| vec![name.into(), input.slice(plain.key.clone())]);
            self.pipeline.push(database, plain.operation(&input), shape(plain));
        }
        Ok(())
    }

    /// Returns how many of the first commands it has answered.
    fn answer(&mut self, view: &View, database: Database, input: &Bytes, commands: &[Plain]) -> usize {
        let stored_key = |plain: &Plain| database.keyspace.stored(Cow::Borrowed(&input[plain.key.clone()]));
        let keys = SmallVec::<[Cow<[u8]>; BURST]>::from_iter(commands.iter().map(stored_key));
        let (driver, wire, mut places) = (self.driver, &mut self.wire, SmallVec::<[Local; BURST]>::new());
        places.extend(keys.iter().map_while(|key| view.locate(database.cache, key)));
        // One lookup has no other to wait with.
        if places.len() > 1 {
            Local::preload(&places);
        }
        let (mut done, mut hits, mut misses) = (0, 0, 0);
        for run in commands[..places.len()].chunk_by(|one, next| one.put.is_some() == next.put.is_some()) {
            let end = done + run.len();
            if run[0].put.is_some() {
                let puts = run.iter().zip(&places[done..]).filter_map(|(plain, place)| {
                    plain.put.clone().map(|(value, expiry)| Put { place, value: &input[value], expiry })
                });
                let applied = driver.turn(|state| state.member.put_now(puts));
                (0..applied).for_each(|_| wire.say(&OK));
                done += applied;
            } else {
                let (now, guard) = (clock::now(), larder_engine::pin());
                for value in places[done..end].iter().map_while(|place| place.string(now, &guard)) {
                    match value {
                        // Large replies need a share of memory, which the pipeline sees to.
                        Some(value) if wire.out.len() + value.len() > 2 * FLUSH => break,
                        Some(value) => write_bulk(value, &mut wire.out),
                        None => wire.say(&Frame::Null),
                    }
                    *if value.is_some() { &mut hits } else { &mut misses } += 1;
                    done += 1;
                }
            }
            if done < end {
                break;
            }
        }
        driver.heat.note(done, |at| {
            Some(Request { shard: places[at].shard(), key: &keys[at], needs_primary: commands[at].put.is_some() })
        });
        driver.metrics.count_operations(done, hits + misses);
        driver.metrics.count_reads(hits, misses);
        done
    }
}

//! The keyspace as the commands of one transaction see it.

use std::collections::BTreeSet;

use bytes::Bytes;
use larder_member::Name;
use larder_partition::{Command, Filter, Operation};
use larder_placement::{CacheId, Database, client_key};
use larder_redis::{
    Frame, Keys, OK, Spec, failed,
    words::{cursor, number, pattern},
};
use larder_values::{Failure, Listed, Reply, Seq};
use rustc_hash::FxHashSet;

use super::coordinator_io::LiveTransaction;
use crate::{
    clock,
    execute::{
        channels,
        compute::compute,
        context::Context,
        databases::{self, database_of, stored_name, stored_operation},
        walks::{self, LISTED, Wanted, key_frame},
    },
    walk::{self, LONG_PAGE},
};

pub struct Locked<'a> {
    pub context: &'a Context,
    pub transaction: &'a mut LiveTransaction,
    /// A script may select another.
    pub database: Database,
    /// The client that is to be told of changes to what is read.
    pub tracker: Option<usize>,
    /// The keys that it may have written, of which no partition's listing knows yet.
    pub written: &'a mut FxHashSet<Name>,
}

impl Locked<'_> {
    /// A large value from this member's own copy, if that has the version which the transaction sees. The value is shared
    /// with the table, so it takes no memory and no time to send.
    async fn borrow_locally(&mut self, cache: CacheId, operation: &Operation) -> Option<Reply> {
        let view = self.context.core.view();
        let reply = view.locate(cache, &operation.key)?.peek(operation, clock::now())?;
        drop(view);
        let Reply::Whole(whole) = &reply else { return None };
        let version = Operation { key: operation.key.clone(), command: Command::Version };
        (self.transaction.run(cache, version).await == Reply::Version(Some(whole.1))).then_some(reply)
    }

    /// Lays the transaction's own writes over a page of a walk. The keys that it has made come with the last.
    async fn overlay(&mut self, cache: CacheId, filter: &Filter, listed: &mut Vec<Listed>, is_last: bool) {
        listed.retain(|it| !self.written.contains(&(cache, it.key.clone())));
        let map = self.context.core.map();
        let is_walked = |key: &[u8]| map.cache(cache).is_some_and(|cache| filter.takes_key(cache, key));
        for (_, key) in self.written.iter().filter(|(other, key)| is_last && *other == cache && is_walked(key)) {
            let kind = self.transaction.run(cache, Operation { key: key.clone(), command: Command::Kind }).await;
            if let Reply::Kind(Some(kind)) = kind {
                listed.push(Listed { key: key.clone(), kind, version: Seq::default() });
            }
        }
    }

    /// Listing locks nothing, so a key that another makes meanwhile may be left out.
    async fn list(&mut self, cache: CacheId, wanted: &Wanted) -> Result<Vec<Bytes>, Failure> {
        let mut memory = self.context.core.memory.work.reservation();
        let mut keys = BTreeSet::new();
        let mut bytes = 0;
        let mut from = 0;
        loop {
            let (mut listed, next) = walk::page(&self.context.walker, cache, from, LONG_PAGE, &wanted.filter).await?;
            self.overlay(cache, &wanted.filter, &mut listed, next == 0).await;
            for key in wanted.keys(listed) {
                let size = LISTED + key.len();
                // The walk begins again if keys change partition meanwhile.
                if keys.insert(key) {
                    bytes += size;
                }
            }
            if !memory.resize(bytes).await {
                return Err(Failure::no_work_memory());
            }
            if next == 0 {
                return Ok(Vec::from_iter(keys));
            }
            from = next;
        }
    }

    async fn clear(&mut self, cache: CacheId, filter: Filter) -> Result<(), Failure> {
        let wanted = Wanted { filter, ..Wanted::default() };
        let names = Vec::from_iter(self.list(cache, &wanted).await?.into_iter().map(|key| (cache, key)));
        self.transaction.lock(&names).await;
        for (cache, key) in names {
            self.written.insert((cache, key.clone()));
            self.transaction.run(cache, Operation { key, command: Command::Clear(Box::default()) }).await;
        }
        Ok(())
    }

    /// The outer error ends the transaction.
    async fn walk(&mut self, name: &str, args: &[Bytes]) -> Result<Result<Frame, Frame>, Failure> {
        let walker = &self.context.walker;
        let map = walker.core.map();
        let Database { cache: id, keyspace } = self.database;
        let all = Wanted::all(keyspace);
        let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
        let is_untouched = self.written.iter().all(|name| database_of(name) != self.database);
        let bulks = |keys: Vec<Bytes>| Frame::Array(keys.into_iter().map(key_frame).collect());
        Ok(Ok(match name {
            "scan" => {
                match cursor(&args[0]).and_then(|from| Ok((from, Wanted::parse(cache, keyspace, &args[1..], false)?))) {
                    Ok((from, wanted)) => {
                        let (mut listed, next) = walk::page(walker, id, from, wanted.count, &wanted.filter).await?;
                        self.overlay(id, &wanted.filter, &mut listed, next == 0).await;
                        Frame::Array(vec![Frame::bulk(next.to_string()), bulks(wanted.keys(listed).collect())])
                    }
                    Err(error) => error,
                }
            }
            "keys" => match pattern(&args[0]) {
                Ok(pattern) => bulks(self.list(id, &Wanted { pattern: Some(pattern), ..all }).await?),
                Err(error) => error,
            },
            "dbsize" if is_untouched => Frame::Integer(walk::count(walker, self.database).await? as i64),
            "dbsize" => Frame::Integer(self.list(id, &all).await?.len() as i64),
            "randomkey" if is_untouched => walk::any(walker, cache, keyspace).await?.map_or(Frame::Null, key_frame),
            "randomkey" => fastrand::choice(self.list(id, &all).await?).map_or(Frame::Null, key_frame),
            _ if let Err(error) = walks::check_flush(args) => error,
            _ => {
                for (cache, filter) in databases::flushed_by(name, &map, self.database) {
                    self.clear(cache, filter).await?;
                }
                OK
            }
        }))
    }
}

impl Keys for Locked<'_> {
    async fn run(&mut self, other: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        let core = &self.context.core;
        let database = databases::other_or(core, other, self.database)?;
        let (cache, operation) = stored_operation(database, operation);
        if !operation.command.is_read() {
            self.written.insert((cache, operation.key.clone()));
        } else if let Some(client) = self.tracker {
            core.hub.tracking.lock().track(client, [client_key(&operation.key)]);
        }
        if operation.command == Command::Borrow
            && let Some(reply) = self.borrow_locally(cache, &operation).await
        {
            return Ok(reply);
        }
        let reply = self.transaction.run(cache, operation).await;
        if self.is_halted() { Err(failed(&Failure::Busy)) } else { Ok(reply) }
    }

    fn limit(&self) -> usize {
        self.context.core.memory.max_collection()
    }

    async fn compute<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce(usize) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Frame> {
        compute(&self.context.core.memory, &mut self.transaction.io.results, bytes, work).await
    }

    async fn expect(&mut self, keys: &[&Bytes]) {
        self.transaction.lock(&Vec::from_iter(keys.iter().map(|&key| stored_name(self.database, key.clone())))).await;
    }

    async fn beyond(&mut self, spec: Spec, words: &[Bytes]) -> Result<Frame, Frame> {
        let map = self.context.core.map();
        let args = &words[1..];
        match spec.name {
            "select" => self.database = databases::find(&map, number(&args[0])?)?.1,
            "wait" => {
                return Ok(Frame::Integer(
                    map.cache(self.database.cache).map_or(0, |it| walks::other_copies(&map, it)),
                ));
            }
            "pubsub" => return channels::pubsub(self.context, args).await,
            "info" => {
                let number = map
                    .cache(self.database.cache)
                    .and_then(|cache| cache.database_number(self.database.keyspace))
                    .unwrap_or(0);
                return Ok(self.context.info.run(number.into(), spec.name, args).await);
            }
            name => match self.walk(name, args).await {
                Ok(reply) => return reply,
                Err(failure @ Failure::BadCursor) => return Err(failed(&failure)),
                Err(Failure::TimedOut | Failure::Busy) => self.transaction.give_up(larder_member::out_of_time()),
                Err(failure) => self.transaction.give_up(failure),
            },
        }
        Ok(OK)
    }

    fn is_halted(&self) -> bool {
        self.transaction.is_halted()
    }
}

//! The end of an attempt: all its partitions commit, or none.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_partition::{
    Operation,
    transactions::{Action, Decider, Then, Work},
};
use larder_placement::{CacheId, Shard};
use larder_values::{Failure, Reply};

use super::{CoordinatorIo, End, Halt, Name, Replies, Transaction, out_of_time, step};

/// The last step where nothing is written. It shows that the partition has had its locks all along, and frees them.
const RELEASE: Then = Then::Commit { epoch: None, writers: Vec::new() };

impl<R: CoordinatorIo> Transaction<R> {
    /// `works` has each partition's last step. `is_complete` says that none of them takes a lock.
    pub(super) async fn conclude(
        &mut self,
        mut works: BTreeMap<Shard, Work>,
        is_complete: bool,
    ) -> Result<(End, BTreeMap<Shard, Replies>), Failure> {
        let writes = |(shard, work): &(&Shard, &Work)| self.parties.writes(**shard, work);
        // The deciding partition has its locks for the shortest time, so it should be the one with the key in demand.
        let in_demand = self.contended.as_ref().and_then(|name| self.parties.held.get(name)).map(|held| held.shard);
        let decider =
            works.iter().filter(writes).map(|(&shard, _)| shard).max_by_key(|&shard| Some(shard) == in_demand);
        let mut replies = match decider.or_else(|| works.keys().next().copied().filter(|_| works.len() == 1)) {
            Some(shard) => {
                let last = works.remove(&shard).unwrap_or_default();
                self.commit(works, (shard, last), is_complete).await?
            }
            None => self.confirm_reads(works, is_complete).await,
        };
        let Some(halt) = self.halt.take() else {
            let changed = replies.iter_mut().flat_map(|(shard, replies)| changed_keys(shard.cache, replies)).collect();
            return self.await_stores().await.map(|()| (End::Committed(changed), replies));
        };
        self.abort().await;
        let at_once = match halt {
            Halt::WatchedKeyChanged => return Ok((End::WatchedKeyChanged, replies)),
            Halt::Failed(failure) => return Err(failure),
            Halt::Contended(_) => true,
            Halt::Unlocked => false,
        };
        if self.io.go_on(at_once).await { Ok((End::Again, replies)) } else { Err(out_of_time()) }
    }

    /// Without writes there is nothing to decide.
    async fn confirm_reads(&mut self, works: BTreeMap<Shard, Work>, is_complete: bool) -> BTreeMap<Shard, Replies> {
        let releases = works.keys().map(|&shard| (shard, Work { then: RELEASE, ..Work::default() })).collect();
        let mut replies = if is_complete { BTreeMap::new() } else { self.round(works).await };
        for (shard, last) in self.round(releases).await {
            replies.entry(shard).or_default().extend(last);
        }
        replies
    }

    /// Has all others prepare, the last decide, and then the others make their writes.
    async fn commit(
        &mut self,
        mut others: BTreeMap<Shard, Work>,
        (shard, last): (Shard, Work),
        is_complete: bool,
    ) -> Result<BTreeMap<Shard, Replies>, Failure> {
        let epoch = self.io.map().partition(shard).map(|(_, partition)| partition.epoch).unwrap_or_default();
        let decider = Decider { shard, epoch };
        let fences = !others.is_empty();
        // Those that were only read prepare too. Other copies serve reads of a key until its write is prepared or made,
        // so a lock that went sooner would let a later write be seen before this one.
        for work in others.values_mut() {
            work.then = Then::Prepare { decider, is_complete };
        }
        let mut replies = self.round(others).await;
        if self.halt.is_some() {
            return Ok(replies);
        }
        let has_written = |replies: &Replies| matches!(replies.last(), Some(Reply::Values(keys)) if !keys.is_empty());
        let writers = Vec::from_iter(replies.iter().filter(|(_, it)| has_written(it)).map(|(&shard, _)| shard));
        let then = Then::Commit { epoch: fences.then_some(epoch), writers: writers.clone() };
        let operation = self.operation(shard, Work { then, ..last });
        let reply = self.ask(vec![operation]).await.pop().unwrap_or(Reply::Failed(Failure::TimedOut));
        if let Reply::Failed(failure @ (Failure::TimedOut | Failure::Busy | Failure::Rejected(_))) = reply {
            // It may have committed all the same. Without an answer here, the others ask for themselves.
            let inquiry = (shard.cache, step(shard, self.attempt, Action::Inquire(epoch)));
            if failure != Failure::TimedOut && self.ask(vec![inquiry]).await == [Reply::Flag(false)] {
                self.abort().await;
            }
            return Err(failure);
        }
        if let Some(mut own) = self.read(shard, reply) {
            let readers = Vec::from_iter(replies.keys().copied().filter(|shard| !writers.contains(shard)));
            self.spread(shard, &readers, &writers).await;
            self.note_visit(shard, own.next());
            replies.insert(shard, own.collect());
        }
        Ok(replies)
    }

    async fn ask(&mut self, operations: Vec<(CacheId, Operation)>) -> Vec<Reply> {
        let mut replies = Vec::new();
        for pending in self.io.start(operations).await {
            replies.push(self.io.reply(pending).await);
        }
        replies
    }

    fn resolutions<'a>(&self, shards: impl IntoIterator<Item = &'a Shard>, commits: bool) -> Vec<(CacheId, Operation)> {
        shards.into_iter().map(|&shard| (shard.cache, step(shard, self.attempt, Action::Resolve { commits }))).collect()
    }

    /// Makes the decision known. The writers are waited for, so that a scan after the reply finds their keys.
    async fn spread(&mut self, decider: Shard, readers: &[Shard], writers: &[Shard]) {
        let mut pending = self.io.start(self.resolutions(writers.iter().chain(readers), true)).await;
        pending.truncate(writers.len());
        let mut is_done = !writers.is_empty();
        for pending in pending {
            is_done &= self.io.reply(pending).await == Reply::Flag(true);
        }
        if is_done {
            self.io.forget(decider, self.attempt);
        }
    }

    async fn abort(&mut self) {
        let asked = self.parties.all.iter().filter(|(_, party)| party.steps > 0).map(|(shard, _)| shard);
        self.io.start(self.resolutions(asked, false)).await;
    }

    /// Under `Through`, no client is told of what the store does not have.
    async fn await_stores(&mut self) -> Result<(), Failure> {
        let map = self.io.map();
        let is_through = |id| map.cache(id).is_some_and(|cache| cache.may_write_through());
        let parties = self.parties.all.iter().filter(|(shard, _)| is_through(shard.cache));
        let confirmations = Vec::from_iter(parties.map(|(&shard, party)| {
            (shard.cache, step(shard, self.attempt, Action::Confirm { keys: party.keys.clone(), since: party.since }))
        }));
        let failure = |reply| if let Reply::Failed(failure) = reply { Some(failure) } else { None };
        if confirmations.is_empty() {
            Ok(())
        } else {
            self.ask(confirmations).await.into_iter().find_map(failure).map_or(Ok(()), Err)
        }
    }
}

/// Takes the last of the replies to a partition's last step.
fn changed_keys(cache: CacheId, replies: &mut Replies) -> Vec<Name> {
    let keys: Vec<Option<Bytes>> = if let Some(Reply::Values(keys)) = replies.pop() { keys } else { Vec::new() };
    keys.into_iter().flatten().map(|key| (cache, key)).collect()
}

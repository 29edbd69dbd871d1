//! The member whose client has asked for a transaction: it takes the locks, runs the commands and has them committed.
//!
//! This is written as futures, but does no I/O of its own. All of that is behind [`CoordinatorIo`].

mod commit;

use std::{collections::BTreeMap, sync::Arc};

use larder_partition::{
    Limits, Operation, RequestOptions, Setting,
    transactions::{Action, Age, AttemptId, Mode, Patience, Visit, Work, Workspace},
};
use larder_placement::{CacheId, ClusterMap, Shard, client_key};
use larder_values::{Failure, MAX_KEY, Reply, Seq};
use rustc_hash::FxHashSet;

pub use super::parties::Name;
use super::{parties::Parties, recovery::step};
use crate::protocol::participant::locks::LOCK_BYTES;

/// An item of up to this many bytes comes to the coordinator, and may grow to four times that there.
const COPY: usize = 8 << 10;
/// What the copies of one round may take together.
const COPIES: usize = 256 << 10;

/// About what an operation that is known beforehand takes, in all the forms that it goes through.
const OPERATION_BYTES: usize = 1024;

/// The coordinator's member.
pub trait CoordinatorIo {
    type Pending: Send;

    fn map(&self) -> Arc<ClusterMap>;
    fn limits(&self) -> Limits;
    fn next_attempt(&mut self) -> AttemptId;
    /// The operations go on whether or not their replies are waited for.
    fn start(&mut self, operations: Vec<(CacheId, Operation)>) -> impl Future<Output = Vec<Self::Pending>> + Send;
    fn reply(&mut self, pending: Self::Pending) -> impl Future<Output = Reply> + Send;
    /// As [`crate::Member::forget`].
    fn forget(&mut self, decider: Shard, attempt: AttemptId);
    /// Whether there is memory for the attempt to hold this many bytes in all.
    fn afford(&mut self, bytes: usize) -> impl Future<Output = bool> + Send;
    /// Waits a moment, unless `at_once`. Returns false if the transaction's time is up.
    fn go_on(&mut self, at_once: bool) -> impl Future<Output = bool> + Send;
}

/// A key, and what it must still be for the transaction to run: see [`larder_partition::Atomic::watched`].
pub type Watched = (Name, Option<Seq>);

/// How an attempt has ended. After a failure nothing has changed, unless that says otherwise.
#[derive(Debug, PartialEq)]
pub enum End {
    /// With the key of each write.
    Committed(Vec<Name>),
    WatchedKeyChanged,
    /// The attempt must be made again from the start.
    Again,
}

/// Why an attempt cannot commit.
enum Halt {
    Contended(Name),
    Unlocked,
    WatchedKeyChanged,
    Failed(Failure),
}

/// Call [`Transaction::begin`], [`Transaction::run`] for each operation and [`Transaction::finish`], all again after
/// [`End::Again`]. Operations that are known beforehand take fewer rounds with [`Transaction::run_at_once`].
pub struct Transaction<R> {
    pub io: R,
    age: Age,
    is_read: bool,
    attempt: AttemptId,
    /// The lowest key that it has had to give way on. Waiting for that first puts all its rivals in one line.
    contended: Option<Name>,
    parties: Parties,
    /// What counts against its limit, and the large values that it has borrowed.
    bytes: usize,
    borrowed: usize,
    halt: Option<Halt>,
}

/// The replies to one step's locks and operations.
type Replies = Vec<Reply>;

impl<R: CoordinatorIo> Transaction<R> {
    /// With `is_read` it shares its locks, and must not write.
    pub fn new(io: R, age: Age, is_read: bool) -> Self {
        let (attempt, parties) = Default::default();
        Self { io, age, is_read, attempt, contended: None, parties, bytes: 0, borrowed: 0, halt: None }
    }

    /// Whether the attempt is lost already, so that its replies mean nothing.
    pub fn is_halted(&self) -> bool {
        self.halt.is_some()
    }

    /// Has the attempt end with this failure.
    pub fn give_up(&mut self, failure: Failure) {
        self.stop(Halt::Failed(failure));
    }

    /// The keys that it has locked.
    pub fn keys(&self) -> impl Iterator<Item = &Name> {
        self.parties.held.keys()
    }

    /// What the attempt holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn partitions(&self) -> usize {
        self.parties.all.len()
    }

    fn stop(&mut self, halt: Halt) {
        if let Halt::Contended(name) = &halt {
            self.contended = self.contended.take().into_iter().chain([name.clone()]).min();
        }
        self.halt.get_or_insert(halt);
    }

    fn restart(&mut self) {
        self.attempt = self.io.next_attempt();
        (self.parties, self.bytes, self.borrowed, self.halt) = Default::default();
    }

    fn mode(&self) -> Mode {
        if self.is_read { Mode::Shared } else { Mode::Exclusive }
    }

    /// Starts an attempt, with the keys that it is known to need.
    pub async fn begin(&mut self, names: &[Name], watched: &[Watched]) {
        self.restart();
        let mode = self.mode();
        self.wait_in_line(mode, Some(COPY as u32)).await;
        let mut works = self.plan_locks(names.iter().chain(watched.iter().map(|it| &it.0)).map(|name| (name, mode)));
        self.plan_watched(&mut works, watched);
        self.lock_with_copies(works).await;
    }

    /// Locks keys together that it would otherwise lock one by one.
    pub async fn lock(&mut self, names: &[Name]) {
        let mode = self.mode();
        let works = self.plan_locks(names.iter().map(|name| (name, mode)));
        self.lock_with_copies(works).await;
    }

    async fn wait_in_line(&mut self, mode: Mode, copy_up_to: Option<u32>) {
        if let Some(name) = self.contended.clone() {
            let mut works = self.plan_locks([(&name, mode)].into_iter());
            for work in works.values_mut() {
                (work.patience, work.copy_up_to) = (Patience::Endless, copy_up_to);
            }
            self.round(works).await;
        }
    }

    /// The steps that lock those of the keys which it does not have yet.
    fn plan_locks<'a>(&mut self, wanted: impl Iterator<Item = (&'a Name, Mode)>) -> BTreeMap<Shard, Work> {
        let (map, mut works) = (self.io.map(), BTreeMap::<Shard, Work>::new());
        for (name @ (cache, key), mode) in wanted {
            // A key that is too long is the error of the command that names it.
            if self.halt.is_some() || client_key(key).len() > MAX_KEY || self.parties.held.contains_key(name) {
                continue;
            }
            match map.cache(*cache) {
                None => self.give_up(Failure::CacheDeleted),
                Some(cache) if cache.is_fenced(key) => self.stop(Halt::Unlocked),
                Some(cache) => {
                    let shard = cache.shard(cache.route(key).partition);
                    works.entry(shard).or_default().locks.push((key.clone(), mode));
                    self.parties.add(name.clone(), shard, mode);
                    self.bytes += LOCK_BYTES + key.len();
                }
            }
        }
        works
    }

    fn plan_watched(&self, works: &mut BTreeMap<Shard, Work>, watched: &[Watched]) {
        for (name, mark) in watched {
            if let Some(held) = self.parties.held.get(name) {
                works.entry(held.shard).or_default().watched.push((name.1.clone(), *mark));
            }
        }
    }

    async fn lock_with_copies(&mut self, mut works: BTreeMap<Shard, Work>) {
        let count: usize = works.values().map(|work| work.locks.len()).sum();
        for work in works.values_mut() {
            work.copy_up_to = Some(COPY.min(COPIES / count.max(1)) as u32);
        }
        self.round(works).await;
    }

    fn operation(&mut self, shard: Shard, mut work: Work) -> (CacheId, Operation) {
        let writes = self.parties.writes(shard, &work);
        let party = self.parties.all.entry(shard).or_default();
        party.writes = writes;
        work.number = party.steps;
        work.visit = party.visit;
        work.age = self.age;
        party.steps += 1;
        if work.patience == Patience::None && self.contended.is_some() {
            work.patience = Patience::Short;
        }
        (shard.cache, step(shard, self.attempt, Action::Work(work)))
    }

    fn too_large(&self) -> Failure {
        let limit = self.io.limits().collection;
        Failure::PastLimit(format!("take {limit} bytes in all, with {LOCK_BYTES} or more for each key").into())
    }

    /// Fails if so many operations on these keys would pass the limit, so that their memory need not first be taken.
    pub fn foresee(&self, operations: usize, names: &[Name]) -> Result<(), Failure> {
        let fits = |keys: usize| OPERATION_BYTES * operations + LOCK_BYTES * keys <= self.io.limits().collection;
        if fits(names.len()) || fits(FxHashSet::from_iter(names).len()) { Ok(()) } else { Err(self.too_large()) }
    }

    /// Whether the attempt is within its limit, and the member has the memory.
    async fn check_size(&mut self) {
        if self.halt.is_none() && self.bytes > self.io.limits().collection {
            self.give_up(self.too_large());
        } else if self.halt.is_none() && !self.io.afford(self.bytes + self.borrowed).await {
            self.give_up(Failure::no_work_memory());
        }
    }

    /// Sends the steps together. It waits for every reply, so that no abort overtakes one.
    async fn round(&mut self, works: BTreeMap<Shard, Work>) -> BTreeMap<Shard, Replies> {
        self.check_size().await;
        if self.halt.is_some() || works.is_empty() {
            return BTreeMap::new();
        }
        let copied =
            |work: &Work| Vec::from_iter(work.copy_up_to.iter().flat_map(|_| &work.locks).map(|it| it.0.clone()));
        let expected = Vec::from_iter(works.iter().map(|(&shard, work)| (shard, copied(work))));
        let operations = works.into_iter().map(|(shard, work)| self.operation(shard, work)).collect();
        let mut all = BTreeMap::new();
        for ((shard, copied), pending) in expected.into_iter().zip(self.io.start(operations).await) {
            let reply = self.io.reply(pending).await;
            let Some(mut replies) = self.read(shard, reply) else { continue };
            let now = self.note_visit(shard, replies.next());
            for (key, copy) in copied.into_iter().zip(&mut replies) {
                self.parties
                    .held
                    .entry((shard.cache, key))
                    .and_modify(|held| held.copy = Workspace::of_copy(now, copy));
            }
            self.check_size().await;
            all.extend(self.halt.is_none().then(|| (shard, replies.collect())));
        }
        all
    }

    /// Takes the first of the replies to a step, and returns the primary's time.
    fn note_visit(&mut self, shard: Shard, reply: Option<Reply>) -> u64 {
        let (visit, now) = reply.as_ref().and_then(Visit::of_reply).unwrap_or_default();
        if let Some(party) = self.parties.all.get_mut(&shard).filter(|party| party.visit.is_none()) {
            party.visit = Some(visit);
            party.since = now;
        }
        now
    }

    fn read(&mut self, shard: Shard, reply: Reply) -> Option<std::vec::IntoIter<Reply>> {
        let halt = match reply {
            Reply::Many(replies) => {
                for reply in &replies {
                    *if matches!(reply, Reply::Whole(_)) { &mut self.borrowed } else { &mut self.bytes } +=
                        reply.size();
                }
                return Some(replies.into_iter());
            }
            Reply::Program(None) => Halt::WatchedKeyChanged,
            Reply::Failed(Failure::Contended(key)) => Halt::Contended((shard.cache, key)),
            Reply::Failed(Failure::TimedOut | Failure::Busy) => Halt::Failed(out_of_time()),
            Reply::Failed(Failure::Unlocked) => Halt::Unlocked,
            Reply::Failed(failure) => Halt::Failed(failure),
            _ => Halt::Failed(Failure::Unreadable),
        };
        self.stop(halt);
        None
    }

    /// What no partition would take is that one command's error, as outside a transaction.
    fn check(&self, operation: &Operation) -> Result<(), Failure> {
        operation.check_limits(self.io.limits().value)?;
        if operation.command.needs_primary() { Err(Failure::Apart) } else { Ok(()) }
    }

    pub async fn run(&mut self, cache: CacheId, operation: Operation) -> Reply {
        if let Err(failure) = self.check(&operation) {
            return Reply::Failed(failure);
        }
        let name = (cache, operation.key.clone());
        if !self.parties.held.contains_key(&name) {
            self.lock(std::slice::from_ref(&name)).await;
        }
        if let Some(reply) = self.run_on_copy(&name, &operation) {
            return reply;
        }
        let Some(shard) = self.parties.held.get(&name).map(|held| held.shard) else {
            return Reply::Failed(Failure::Busy);
        };
        let work = Work { writes: self.parties.take_writes(&name), operations: vec![operation], ..Work::default() };
        let mut replies = self.round([(shard, work)].into()).await;
        replies.remove(&shard).and_then(|mut replies| replies.pop()).unwrap_or(Reply::Failed(Failure::Busy))
    }

    fn run_on_copy(&mut self, name: &Name, Operation { key, command }: &Operation) -> Option<Reply> {
        let map = self.io.map();
        let limits = self.io.limits();
        let held = self.parties.held.get_mut(name).filter(|it| it.mode == Mode::Exclusive || command.is_read())?;
        // Much of this, and the primary is to see that the attempt stays within its limits.
        let copy = held.copy.as_mut().filter(|copy| self.halt.is_none() && copy.bytes < COPIES.min(limits.value))?;
        let value = limits.value.min(4 * COPY);
        let before = copy.bytes;
        let limits = Limits { value, collection: value, ..limits };
        let default_ttl = map.cache(name.0)?.default_ttl(key);
        let marks_own_ttl = map.cache(name.0)?.settings.marks_own_ttl(map.protocol);
        let setting = Setting { default_ttl, marks_own_ttl, ..Setting::of_read(key, 0, &limits, RequestOptions::NONE) };
        let reply = copy.run_on_copy(command, setting);
        self.bytes += 2 * (copy.bytes - before);
        reply
    }

    /// Commits the attempt, or if that cannot be frees its locks.
    pub async fn finish(&mut self) -> Result<End, Failure> {
        let mut works = BTreeMap::new();
        for shard in Vec::from_iter(self.parties.all.keys().copied()) {
            works.insert(shard, Work { writes: self.parties.take_all_writes(shard), ..Work::default() });
        }
        self.conclude(works, true).await.map(|(end, _)| end)
    }

    /// A whole attempt. The replies count only if it has committed.
    pub async fn run_at_once(
        &mut self,
        operations: &[(CacheId, Operation)],
        watched: &[Watched],
    ) -> Result<(End, Vec<Reply>), Failure> {
        self.restart();
        let checks = Vec::from_iter(operations.iter().map(|(_, operation)| self.check(operation)));
        let valid = || operations.iter().zip(&checks).filter(|(_, check)| check.is_ok()).map(|(it, _)| it);
        self.bytes += OPERATION_BYTES * operations.len();
        self.check_size().await;
        let mut modes = BTreeMap::from_iter(watched.iter().map(|(name, _)| (name.clone(), Mode::Shared)));
        for (cache, Operation { key, command }) in valid() {
            let mode = modes.entry((*cache, key.clone())).or_insert(Mode::Shared);
            *mode = if command.is_read() { *mode } else { Mode::Exclusive };
        }
        self.wait_in_line(
            self.contended.as_ref().and_then(|name| modes.get(name)).copied().unwrap_or(Mode::Shared),
            None,
        )
        .await;
        let mut works = self.plan_locks(modes.iter().map(|(name, &mode)| (name, mode)));
        self.plan_watched(&mut works, watched);
        let shard_of = |parties: &Parties, (cache, operation): &(CacheId, Operation)| {
            parties.held.get(&(*cache, operation.key.clone())).map(|held| held.shard)
        };
        for it in valid() {
            if let Some(at) = shard_of(&self.parties, it) {
                works.entry(at).or_default().operations.push(it.1.clone());
            }
        }
        for &shard in self.parties.all.keys() {
            _ = works.entry(shard).or_default();
        }
        let (end, replies) = self.conclude(works, false).await?;
        let mut replies = BTreeMap::from_iter(replies.into_iter().map(|(shard, all)| (shard, all.into_iter())));
        let reply = |(it, check): (&(CacheId, Operation), Result<(), Failure>)| {
            let found = check.map(|()| replies.get_mut(&shard_of(&self.parties, it)?)?.next());
            found.and_then(|reply| reply.ok_or(Failure::Busy)).unwrap_or_else(Reply::Failed)
        };
        Ok((end, operations.iter().zip(checks).map(reply).collect()))
    }
}

pub fn out_of_time() -> Failure {
    Failure::Program("the transaction did not get all its keys in time; nothing was changed".into())
}

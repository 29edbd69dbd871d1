//! A primary's locks, and who waits for them. They last for one epoch: those that must outlast it are in the log too.
//!
//! A transaction waits only for a younger one, or for one that needs no more locks, so none waits in a circle. Any
//! other gives way, and keeps its age for the next attempt.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use larder_partition::{
    Log, Now, Scope,
    transactions::{Age, AttemptId, Mode, Patience, Visit, Workspace},
};
use larder_placement::{MemberId, Time};
use larder_values::Reply;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    message::{Call, RequestId},
    protocol::{network::Network, waiting::Waiting},
};

/// How long [`Patience::Short`] lasts.
const SHORT: Duration = Duration::from_millis(10);
/// About what a lock takes, besides its key.
pub const LOCK_BYTES: usize = 640;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Working,
    Prepared { is_complete: bool },
}

/// One attempt's share in the partition.
pub struct Holder {
    pub age: Age,
    pub stage: Stage,
    pub since: Time,
    pub visit: Visit,
    /// In the order of keys, so that writes are too.
    pub keys: BTreeMap<Bytes, (Mode, Box<Workspace>)>,
    /// How many steps it has finished, and the reply to the last, which may be asked for again.
    pub steps: u32,
    pub last: Option<Reply>,
    /// The reply so far to a step that has had to wait.
    pub progress: Vec<Reply>,
    /// The bytes that the present step has read, and that all steps have written and added to values beyond that.
    pub read: usize,
    pub written: usize,
    pub swelling: usize,
    /// The key that its step waits for, the step, and when that gives way.
    waiting: Option<(Bytes, Call, Option<Time>)>,
}

impl Holder {
    pub fn new(age: Age, stage: Stage, since: Time) -> Self {
        let (visit, keys, last, progress, waiting) = Default::default();
        Self { age, stage, since, visit, keys, steps: 0, last, progress, read: 0, written: 0, swelling: 0, waiting }
    }
}

struct Lock {
    mode: Mode,
    holders: SmallVec<[AttemptId; 1]>,
    /// Attempts, and requests of no transaction.
    rivals: Vec<AttemptId>,
    plain: Waiting,
}

/// What comes of asking for a lock.
pub enum Claim {
    Granted,
    /// With when to give way.
    Wait(Option<Time>),
    GiveWay,
}

#[derive(Default)]
pub struct Locks {
    by_key: FxHashMap<Bytes, Lock>,
    pub holders: BTreeMap<AttemptId, Holder>,
    /// Requests whose lock has been freed, in the order in which they are to go on.
    freed: Vec<Call>,
    /// The attempts whose patience will run out.
    impatient: Vec<AttemptId>,
}

impl Locks {
    /// Takes again the locks of the attempts that have prepared. The whole log must be applied.
    pub fn restore(&mut self, log: &mut Log, now: Time) {
        for prepared in log.intents.prepared.values() {
            let mut holder = Holder::new(prepared.age, Stage::Prepared { is_complete: prepared.is_complete }, now);
            for (key, mode) in &prepared.locks {
                self.by_key.entry(key.clone()).or_insert_with(|| Lock::new(*mode)).holders.push(prepared.attempt);
                holder.keys.insert(key.clone(), (*mode, Workspace::new(0)));
            }
            self.holders.insert(prepared.attempt, holder);
        }
        log.locked = self.by_key.keys().cloned().collect();
    }

    pub fn bytes(&self) -> usize {
        let of = |holder: &Holder| {
            holder.keys.len() * LOCK_BYTES
                + 2 * holder.written
                + holder.swelling
                + holder.last.as_ref().map_or(0, Reply::size)
        };
        self.holders.values().map(of).sum::<usize>() + self.by_key.values().map(|lock| lock.plain.bytes).sum::<usize>()
    }

    /// Whether the request waits here already.
    pub fn has(&self, from: MemberId, id: RequestId) -> bool {
        let steps = self.holders.values().filter_map(|holder| holder.waiting.as_ref()).map(|(_, call, _)| call);
        steps.chain(&self.freed).any(|call| (call.from, call.request.id) == (from, id))
            || self.by_key.values().any(|lock| lock.plain.has(from, id))
    }

    /// Whether requests of no transaction wait for the key. A later one must not overtake them.
    #[inline]
    pub fn is_awaited(&self, key: &[u8]) -> bool {
        !self.by_key.is_empty() && self.by_key.get(key).is_some_and(|lock| !lock.plain.is_empty())
    }

    pub fn queue(&mut self, network: &mut Network, scope: Scope, key: &[u8], call: Call) {
        match self.by_key.get_mut(key) {
            Some(lock) => lock.plain.push(network, scope, call),
            None => self.freed.push(call),
        }
    }

    /// The attempt must have a holder.
    pub fn claim(
        &mut self,
        log: &mut Log,
        attempt: AttemptId,
        want: (&Bytes, Mode),
        patience: Patience,
        now: Now,
    ) -> Claim {
        let (key, mode) = want;
        let rank = |id: &AttemptId| self.holders.get(id).map(|holder| (holder.age, *id));
        if let Some(lock) = self.by_key.get(key) {
            if lock.holders.contains(&attempt) {
                return Claim::Granted;
            }
            // Readers that kept coming would shut a writer out.
            let is_shared = (lock.mode, mode) == (Mode::Shared, Mode::Shared);
            if !is_shared || !lock.rivals.is_empty() || !lock.plain.is_empty() {
                let is_complete =
                    |id| self.holders.get(id).is_some_and(|it| it.stage == Stage::Prepared { is_complete: true });
                return match patience {
                    _ if lock.holders.iter().all(|id| is_complete(id) || rank(&attempt) < rank(id)) => {
                        Claim::Wait(None)
                    }
                    Patience::Endless => Claim::Wait(None),
                    Patience::Short => Claim::Wait(Some(now.time + SHORT)),
                    Patience::None => Claim::GiveWay,
                };
            }
        }
        // It may be part of a large buffer.
        let key = Bytes::copy_from_slice(key);
        self.by_key.entry(key.clone()).or_insert_with(|| Lock::new(mode)).holders.push(attempt);
        log.locked.insert(key.clone());
        self.holders.entry(attempt).and_modify(|it| _ = it.keys.insert(key, (mode, Workspace::new(now.unix_millis))));
        Claim::Granted
    }

    /// After [`Claim::Wait`].
    pub fn wait(&mut self, attempt: AttemptId, key: Bytes, call: Call, until: Option<Time>) {
        if let Some((lock, holder)) = self.by_key.get_mut(&key).zip(self.holders.get_mut(&attempt)) {
            lock.rivals.push(attempt);
            holder.waiting = Some((key, call, until));
            self.impatient.extend(until.map(|_| attempt));
        }
    }

    fn stop_waiting(&mut self, attempt: AttemptId) -> Option<Call> {
        let (key, call, _) = self.holders.get_mut(&attempt)?.waiting.take()?;
        self.by_key.entry(key).and_modify(|lock| lock.rivals.retain(|&other| other != attempt));
        self.impatient.retain(|&other| other != attempt);
        Some(call)
    }

    /// Ends the attempt here. A step of it that was waiting goes on, and finds that out.
    pub fn release(&mut self, log: &mut Log, attempt: AttemptId) {
        let own = self.stop_waiting(attempt);
        let (Some(holder), mut rivals) = (self.holders.remove(&attempt), Vec::new()) else { return };
        self.freed.extend(own);
        for key in holder.keys.into_keys() {
            let Some(lock) = self.by_key.get_mut(&key) else { continue };
            lock.holders.retain(|other| *other != attempt);
            if lock.holders.is_empty() {
                self.freed.extend(std::iter::from_fn(|| lock.plain.pop()));
                rivals.append(&mut lock.rivals);
                self.by_key.remove(&key);
                log.locked.remove(&key);
            }
        }
        rivals.sort_by_key(|id| self.holders.get(id).map(|holder| (holder.age, *id)));
        for rival in rivals {
            let call = self.stop_waiting(rival);
            self.freed.extend(call);
        }
    }

    /// Lets the steps go on whose patience has run out, with none left.
    pub fn handle_time(&mut self, now: Time) {
        let is_over = |id: &AttemptId| {
            self.holders.get(id).and_then(|it| it.waiting.as_ref()?.2).is_some_and(|until| now >= until)
        };
        for attempt in Vec::from_iter(self.impatient.iter().copied().filter(is_over)) {
            let Some(mut call) = self.stop_waiting(attempt) else { continue };
            if let Some(work) = call.work_mut() {
                work.patience = Patience::None;
            }
            self.freed.push(call);
        }
    }

    pub fn is_impatient(&self) -> bool {
        !self.impatient.is_empty()
    }

    #[inline]
    pub fn take_freed(&mut self) -> Vec<Call> {
        std::mem::take(&mut self.freed)
    }

    pub fn shrink(&mut self) {
        self.by_key.shrink_to(2 * self.by_key.len());
    }
}

impl Lock {
    fn new(mode: Mode) -> Self {
        Self { mode, holders: SmallVec::new(), rivals: Vec::new(), plain: Waiting::default() }
    }
}

//! The clients that are blocked on a primary's keys.
//!
//! The primary takes nothing for them. It wakes the one that has waited longest, whose member then runs the command
//! again if the client is still there. Until that has come, or its turn has run out, the key's other writes wait.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use larder_engine::pin;
use larder_partition::{Command, Log, Operation, Scope, Tier, WaitId};
use larder_placement::{ClusterMap, MemberId, Time};
use larder_values::Wanted;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    network::Network,
    waiting::{MAX_WAITING, Waiting},
};
use crate::message::{Call, Message, RequestId};

const TURN: Duration = Duration::from_millis(250);
/// About what a waiter takes, besides its key.
const WAITER_BYTES: usize = 256;

type Waiter = (WaitId, MemberId);

#[derive(Default)]
struct Line {
    waiters: BTreeMap<Waiter, Wanted>,
    turn: Option<(Waiter, Time)>,
    held: Waiting,
}

#[derive(Default)]
pub struct Waiters {
    lines: FxHashMap<Bytes, Line>,
    count: usize,
    /// The keys to look at again, and those that have had a turn since they were last idle.
    stirred: Vec<Bytes>,
    busy: FxHashSet<Bytes>,
}

fn keys(operation: &Operation) -> impl Iterator<Item = &Bytes> {
    let named = if let Command::Atomic(atomic) = &operation.command { &atomic.keys[..] } else { &[] };
    std::iter::once(&operation.key).chain(named)
}

impl Waiters {
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        !self.busy.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.count * WAITER_BYTES + self.lines.iter().map(|(key, line)| key.len() + line.held.bytes).sum::<usize>()
    }

    pub fn holds(&self, from: MemberId, id: RequestId) -> bool {
        self.busy.iter().filter_map(|key| self.lines.get(key)).any(|line| line.held.has(from, id))
    }

    /// Either way it ends the waiter's turn. One that finds no room tries again by itself after a while.
    pub fn handle_await(&mut self, waiter: Waiter, key: Bytes, wanted: Option<Wanted>) {
        let line = self.lines.entry(key.clone()).or_default();
        line.turn.take_if(|(whose, _)| *whose == waiter);
        self.count -= usize::from(line.waiters.remove(&waiter).is_some());
        if let Some(wanted) = wanted.filter(|_| self.count < MAX_WAITING) {
            line.waiters.insert(waiter, wanted);
            self.count += 1;
        }
        self.stirred.push(key);
    }

    /// Gives the call back, unless it has to wait for someone's turn.
    pub fn hold(&mut self, network: &mut Network, scope: Scope, call: Call) -> Option<Call> {
        let operation = &call.request.operation;
        if self.busy.is_empty() || call.options.turn.is_some() || operation.command.is_read() {
            return Some(call);
        }
        let is_taken =
            |key: &&Bytes| self.lines.get(*key).is_some_and(|line| line.turn.is_some() || !line.held.is_empty());
        let Some(line) = keys(operation).find(is_taken).and_then(|key| self.lines.get_mut(key)) else {
            return Some(call);
        };
        line.held.push(network, scope, call);
        None
    }

    pub fn handle_executed(&mut self, call: &Call) {
        let Some(id) = call.options.turn.filter(|_| !call.request.operation.command.is_read()) else { return };
        for key in keys(&call.request.operation) {
            let ended =
                self.lines.get_mut(key).and_then(|line| line.turn.take_if(|(whose, _)| *whose == (id, call.from)));
            self.stirred.extend(ended.map(|_| key.clone()));
        }
    }

    #[inline]
    pub fn stir(&mut self, key: &Bytes) {
        if !self.lines.is_empty() && self.lines.contains_key(key) {
            self.stirred.push(key.clone());
        }
    }

    /// Wakes whoever can now be served.
    pub fn wake(&mut self, network: &mut Network, scope: Scope, log: &Log) {
        while let Some(key) = self.stirred.pop() {
            let (Some(line), guard, now) = (self.lines.get_mut(&key), pin(), network.now) else { continue };
            let item = log.latest(scope.cache, &key, &guard).and_then(|latest| latest.item);
            let item = item.filter(|item| !item.is_expired(now.unix_millis));
            let item = item.map(|item| (item.kind, (item.tier == Tier::Memory).then_some(item.held)));
            let mut served = line.waiters.extract_if(.., |_, wanted| wanted.is_met(item));
            while line.turn.is_none()
                && let Some(((id, member), wanted)) = served.next()
            {
                self.count -= 1;
                network.send(
                    member,
                    Message::Woken { shard: scope.shard, epoch: scope.partition.epoch, id, key: key.clone() },
                );
                if wanted.is_taken() && network.map.is_live(member) {
                    line.turn = Some(((id, member), now.time + TURN));
                    self.busy.insert(key.clone());
                }
            }
            drop(served);
            if line.waiters.is_empty() && !self.busy.contains(&key) {
                self.lines.remove(&key);
            }
        }
    }

    /// Ends the turns that have run out.
    pub fn handle_time(&mut self, map: &ClusterMap, now: Time) {
        self.busy.retain(|key| {
            let Some(line) = self.lines.get_mut(key) else { return false };
            let has_ended = line.turn.take_if(|((_, member), until)| now >= *until || !map.is_live(*member)).is_some();
            let is_idle = line.turn.is_none() && line.held.is_empty();
            self.stirred.extend((has_ended || is_idle).then(|| key.clone()));
            !is_idle
        });
    }

    /// A write that has waited for a turn which is over.
    pub fn release(&mut self) -> Option<Call> {
        let is_free =
            |key: &&Bytes| self.lines.get(*key).is_some_and(|line| line.turn.is_none() && !line.held.is_empty());
        let key = self.busy.iter().find(is_free)?;
        self.lines.get_mut(key)?.held.pop()
    }

    /// Forgets the waiters of members that are gone.
    pub fn tidy(&mut self, map: &ClusterMap) {
        self.lines.retain(|key, line| {
            self.count -= line.waiters.extract_if(.., |(_, member), _| map.member(*member).is_none()).count();
            !line.waiters.is_empty() || self.busy.contains(key)
        });
        self.lines.shrink_to(2 * self.lines.len());
    }
}

//! Where this member's transactions wait for each other. That costs no messages, and leaves a key's primary with at
//! most one rival from each member.

use std::{collections::VecDeque, hash::BuildHasher, sync::Arc};

use larder_member::Name;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use tokio::{sync::oneshot, time::timeout};

use super::coordinator_io::DEADLINE;
use crate::execute::job::{Done, Job};

/// A group takes no more once it has this many jobs, or keys.
const MAX_GROUP_JOBS: usize = 64;
const MAX_GROUP_KEYS: usize = 2048;

pub enum Admission {
    Enter(Pass),
    /// Another waiter has run the job with its own.
    Done(Done),
    /// The job's group has failed through one of its jobs, so each must run by itself.
    Alone,
}

/// The right to some keys, until this is dropped.
pub struct Pass {
    lobby: Lobby,
    keys: FxHashSet<u64>,
    /// The jobs that are to run with its own, and who waits for each.
    pub followers: Vec<(Arc<Job>, oneshot::Sender<Admission>)>,
}

struct Waiter {
    number: u64,
    keys: FxHashSet<u64>,
    job: Option<Arc<Job>>,
    admission: oneshot::Sender<Admission>,
}

#[derive(Default)]
struct Line {
    /// Keys are known by their hashes here.
    busy: FxHashSet<u64>,
    wanted: FxHashMap<u64, usize>,
    waiters: VecDeque<Waiter>,
    count: u64,
}

/// One for each connection may wait here.
#[derive(Clone, Default)]
pub struct Lobby(Arc<Mutex<Line>>);

impl Line {
    fn unwant(&mut self, keys: &FxHashSet<u64>) {
        for key in keys {
            if let Some(count @ 2..) = self.wanted.remove(key) {
                self.wanted.insert(*key, count - 1);
            }
        }
    }
}

impl Lobby {
    /// With a job, that may be run by another. `None` if the keys are not free in time.
    pub async fn enter<'a>(&self, names: impl Iterator<Item = &'a Name>, job: Option<Arc<Job>>) -> Option<Admission> {
        let keys = FxHashSet::from_iter(names.map(|name| FxBuildHasher.hash_one(name)));
        let (number, mut admission) = {
            let line = &mut *self.0.lock();
            if !keys.iter().any(|key| line.busy.contains(key) || line.wanted.contains_key(key)) {
                line.busy.extend(&keys);
                return Some(Admission::Enter(Pass { lobby: self.clone(), keys, followers: Vec::new() }));
            }
            for &key in &keys {
                *line.wanted.entry(key).or_default() += 1;
            }
            let (admission, receiver) = oneshot::channel();
            line.count += 1;
            line.waiters.push_back(Waiter { number: line.count, keys, job, admission });
            (line.count, receiver)
        };
        match timeout(DEADLINE, &mut admission).await {
            Ok(admission) => admission.ok(),
            Err(_) => {
                self.give_up(number);
                admission.await.ok()
            }
        }
    }

    /// Unless it has been let in meanwhile.
    fn give_up(&self, number: u64) {
        let mut line = self.0.lock();
        if let Some(waiter) =
            line.waiters.iter().position(|it| it.number == number).and_then(|at| line.waiters.remove(at))
        {
            line.unwant(&waiter.keys);
        }
        drop(line);
        self.admit();
    }

    /// Lets in each waiter whose keys are free and wanted by no earlier one, unless it can join that one's group.
    fn admit(&self) {
        let mut groups = Vec::<(Pass, oneshot::Sender<Admission>, bool)>::new();
        let mut line = self.0.lock();
        let (mut group_of, mut claimed) = (FxHashMap::<u64, usize>::default(), FxHashSet::<u64>::default());
        for waiter in std::mem::take(&mut line.waiters) {
            let group = waiter.keys.iter().find_map(|key| group_of.get(key)).copied();
            let is_free = |key| {
                !claimed.contains(key)
                    && !line.busy.contains(key)
                    && group_of.get(key).is_none_or(|&it| Some(it) == group)
            };
            let has_room = |(pass, _, is_open): &(Pass, _, bool)| {
                *is_open
                    && waiter.job.is_some()
                    && pass.followers.len() < MAX_GROUP_JOBS
                    && pass.keys.len() < MAX_GROUP_KEYS
            };
            if !waiter.keys.iter().all(is_free) || group.is_some_and(|group| !has_room(&groups[group])) {
                claimed.extend(&waiter.keys);
                line.waiters.push_back(waiter);
                continue;
            }
            line.unwant(&waiter.keys);
            group_of.extend(waiter.keys.iter().map(|&key| (key, group.unwrap_or(groups.len()))));
            let Waiter { keys, job, admission, .. } = waiter;
            match (group, job) {
                (Some(group), Some(job)) => {
                    groups[group].0.keys.extend(keys);
                    groups[group].0.followers.push((job, admission));
                }
                (_, job) => {
                    groups.push((Pass { lobby: self.clone(), keys, followers: Vec::new() }, admission, job.is_some()))
                }
            }
        }
        line.busy.extend(group_of.into_keys());
        drop(line);
        for (pass, admission, _) in groups {
            _ = admission.send(Admission::Enter(pass));
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut line = self.lobby.0.lock();
        for key in &self.keys {
            _ = line.busy.remove(key);
        }
        let is_wanted = self.keys.iter().any(|key| line.wanted.contains_key(key));
        if line.busy.is_empty() && !is_wanted {
            line.busy.shrink_to(MAX_GROUP_KEYS);
            line.wanted.shrink_to(MAX_GROUP_KEYS);
        }
        drop(line);
        if is_wanted {
            self.lobby.admit();
        }
    }
}

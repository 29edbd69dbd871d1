//! A fenced store that is slow at times, and may fail before or after it has done the work.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::Debug,
};

use bytes::Bytes;
use larder_member::{LoadTicket, Member, Warming};
use larder_partition::{Commit, Committed, DiskTicket, Fetched};
use larder_placement::MemberId;
use larder_tiering::Stamp;
use larder_values::{Content, Value};

/// The value is beside the rest, unless it is flat.
type Item = (Content, Option<Value>);

#[derive(Debug)]
pub enum Job {
    Load(LoadTicket),
    Warm(LoadTicket),
    Commit(Stamp, Vec<Commit>),
}

#[derive(Debug)]
pub enum Done {
    Loaded(LoadTicket, Result<Option<Fetched>, String>),
    Warmed(LoadTicket, Option<Fetched>),
    Committed(Vec<Commit>, bool),
}

#[derive(Default)]
pub struct Store {
    rows: BTreeMap<Bytes, (Stamp, Option<Fetched>)>,
    pub troubled: bool,
    is_traced: bool,
    jobs: Vec<(u64, MemberId, Job)>,
    done: Vec<(u64, MemberId, Done)>,
}

impl Store {
    pub fn new(is_traced: bool) -> Self {
        Self { is_traced, ..Self::default() }
    }

    fn delay(&self, rng: &mut fastrand::Rng) -> u64 {
        if self.troubled && rng.u8(..10) == 0 { rng.u64(..3000) } else { rng.u64(..8) }
    }

    fn trace(&self, now: u64, what: &dyn Debug) {
        if self.is_traced {
            println!("{now} ms, the store: {what:?}");
        }
    }

    pub fn value(&self, key: &[u8]) -> Option<Item> {
        self.fetch(key).map(|item| (item.content, item.open))
    }

    fn fetch(&self, key: &[u8]) -> Option<Fetched> {
        self.rows.get(key).and_then(|(_, item)| item.clone())
    }

    pub fn submit(&mut self, from: MemberId, job: Job, now: u64, rng: &mut fastrand::Rng) {
        self.trace(now, &job);
        self.jobs.push((now + self.delay(rng), from, job));
    }

    /// Has the member load one of the stored keys unasked, as a warm-up does.
    pub fn warm(&mut self, id: MemberId, member: &mut Member, now: u64, rng: &mut fastrand::Rng) {
        let (cache, key) = (member.map().caches.first().map(|cache| cache.id), rng.choice(self.rows.keys()).cloned());
        if let Some(Warming::Begun(ticket)) = cache.zip(key).map(|(cache, key)| member.begin_warming(cache, &key)) {
            self.submit(id, Job::Warm(ticket), now, rng);
        }
    }

    /// A job is done even if its member has died meanwhile.
    pub fn work(&mut self, now: u64, rng: &mut fastrand::Rng) {
        for (_, member, job) in self.jobs.extract_if(.., |(due, ..)| *due <= now).collect::<Vec<_>>() {
            let fails = self.troubled && rng.u8(..20) == 0;
            let done = match job {
                Job::Load(ticket) if fails => Done::Loaded(ticket, Err("the store is troubled".into())),
                Job::Load(ticket) => Done::Loaded(ticket.clone(), Ok(self.fetch(&ticket.key))),
                Job::Warm(ticket) => Done::Warmed(ticket.clone(), self.fetch(&ticket.key).filter(|_| !fails)),
                Job::Commit(stamp, batch) => {
                    for Commit { record, open, .. } in batch.iter().filter(|_| !fails || rng.bool()) {
                        let row = self.rows.entry(record.key.clone()).or_default();
                        if row.0 < stamp {
                            let item = |content| Fetched { content, open: open.clone(), version: Some(record.version) };
                            *row = (stamp, record.content.clone().map(item));
                        }
                    }
                    Done::Committed(batch, !fails)
                }
            };
            self.trace(now, &done);
            self.done.push((now + self.delay(rng), member, done));
        }
    }

    /// Hands `member` its answers. Returns how many were for commits.
    pub fn answer(&mut self, id: MemberId, member: &mut Member, now: u64) -> usize {
        let mut commits = 0;
        for (.., done) in self.done.extract_if(.., |(due, to, _)| *due <= now && *to == id) {
            match done {
                Done::Loaded(ticket, result) => member.handle_loaded(&ticket, result),
                Done::Warmed(ticket, item) => _ = member.finish_warming(&ticket, item),
                Done::Committed(batch, stored) => {
                    let outcome = if stored { Committed::Stored } else { Committed::Failed };
                    batch.iter().for_each(|commit| _ = member.handle_committed(commit, outcome.clone()));
                    commits += 1;
                }
            }
        }
        commits
    }
}

/// One member's disk, which takes its jobs in order. A job with a value is a write.
#[derive(Default)]
pub struct Disk {
    bytes: Vec<u8>,
    pub jobs: VecDeque<(DiskTicket, Option<Bytes>)>,
}

impl Disk {
    pub fn work(&mut self, member: &mut Member, rng: &mut fastrand::Rng) {
        while let Some((ticket, value)) = self.jobs.pop_front_if(|_| rng.bool()) {
            let range = ticket.extent.offset as usize..ticket.extent.offset as usize + ticket.extent.length as usize;
            self.bytes.resize(self.bytes.len().max(range.end), 0);
            match value {
                Some(value) => {
                    self.bytes[range].copy_from_slice(&value);
                    member.handle_disk_written(&ticket, &value, rng.u8(..100) > 0);
                }
                None => member.handle_disk_read(&ticket, &self.bytes[range]),
            }
        }
    }
}

//! A fenced store that is slow at times, and may fail before or after it has done the work.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_placement::{Epoch, MemberId};
use larder_replication::{Commit, Content, LoadTicket, Member, Seq};

pub enum Job {
    Load(LoadTicket),
    Commit(Vec<Commit>),
}

pub enum Done {
    Loaded(LoadTicket, Result<Option<Content>, String>),
    Committed(Vec<Commit>, bool),
}

#[derive(Default)]
pub struct Store {
    rows: BTreeMap<Bytes, ((Epoch, Seq), Option<Content>)>,
    pub troubled: bool,
    jobs: Vec<(u64, MemberId, Job)>,
    done: Vec<(u64, MemberId, Done)>,
}

impl Store {
    fn delay(&self, rng: &mut fastrand::Rng) -> u64 {
        if self.troubled && rng.u8(..10) == 0 { rng.u64(..3000) } else { rng.u64(..8) }
    }

    pub fn value(&self, key: &[u8]) -> Option<Content> {
        self.rows.get(key).and_then(|(_, value)| value.clone())
    }

    pub fn submit(&mut self, from: MemberId, job: Job, now: u64, rng: &mut fastrand::Rng) {
        self.jobs.push((now + self.delay(rng), from, job));
    }

    /// A job is done even if its member has died meanwhile.
    pub fn work(&mut self, now: u64, rng: &mut fastrand::Rng) {
        for (_, member, job) in self.jobs.extract_if(.., |(due, ..)| *due <= now).collect::<Vec<_>>() {
            let fails = self.troubled && rng.u8(..20) == 0;
            let done = match job {
                Job::Load(ticket) if fails => Done::Loaded(ticket, Err("the store is troubled".into())),
                Job::Load(ticket) => Done::Loaded(ticket.clone(), Ok(self.value(&ticket.key))),
                Job::Commit(batch) => {
                    for Commit { epoch, record, .. } in batch.iter().filter(|_| !fails || rng.bool()) {
                        let row = self.rows.entry(record.key.clone()).or_default();
                        if row.0 < (*epoch, record.version) {
                            *row = ((*epoch, record.version), record.content.clone());
                        }
                    }
                    Done::Committed(batch, !fails)
                }
            };
            self.done.push((now + self.delay(rng), member, done));
        }
    }

    /// Hands `member` its answers. Returns whether one was for its commit.
    pub fn answer(&mut self, id: MemberId, member: &mut Member, now: u64) -> bool {
        let mut committed = false;
        for (.., done) in self.done.extract_if(.., |(due, to, _)| *due <= now && *to == id) {
            match done {
                Done::Loaded(ticket, result) => {
                    member.handle_loaded(&ticket, result);
                }
                Done::Committed(batch, stored) => {
                    batch.into_iter().for_each(|commit| member.handle_committed(commit, stored));
                    committed = true;
                }
            }
        }
        committed
    }
}

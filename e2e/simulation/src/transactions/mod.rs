//! Clients that run transactions across partitions, beside plain commands on the same keys, and what they saw.

mod coordinator_io;
mod cycles;
mod programs;

use std::{
    collections::BTreeMap,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use coordinator_io::Desk;
use cycles::{Fate, Record};
use larder_member::RequestId;
use larder_partition::{Limits, transactions::Age};
use larder_placement::MemberId;
use larder_values::{Failure, Reply};
use programs::{Found, LISTS, Program};

use crate::{
    Sabotage,
    clients::{CACHE, Clients},
    process::Process,
};

/// How many programs one pod has under way.
const AT_ONCE: usize = 2;

type Running = Pin<Box<dyn Future<Output = Result<Found, Failure>>>>;

struct Pod {
    desk: Desk,
    /// Each with its record.
    running: Vec<(usize, Running)>,
    requests: BTreeMap<RequestId, u64>,
}

#[derive(Default)]
pub struct Transactions {
    pods: BTreeMap<MemberId, Pod>,
    records: Vec<Record>,
    /// What audits have found, each with when it ended.
    sums: Vec<(u64, i64)>,
    count: u64,
    pub committed: usize,
    pub failures: Vec<Failure>,
    /// The moments at which a partition first started over, and a primary under `Async` first failed over.
    pub lost_at: Option<u64>,
    pub unordered_at: Option<u64>,
}

impl Transactions {
    pub fn are_running(&self, member: MemberId) -> bool {
        self.pods.get(&member).is_some_and(|pod| !pod.running.is_empty())
    }

    pub fn act(&mut self, process: &Process, limits: Limits, clients: &mut Clients, now: u64, rng: &mut fastrand::Rng) {
        if self.pods.get(&process.id).is_none_or(|pod| pod.running.len() < AT_ONCE) {
            let program = Program::random(rng, &mut self.count);
            self.begin(process, limits, clients, now, program);
        }
    }

    /// Reads all the keys.
    pub fn review(&mut self, process: &Process, limits: Limits, clients: &mut Clients, now: u64) {
        let lists = Program::Lists { steps: (0..LISTS).map(|list| (list, None)).collect(), in_steps: false };
        [lists, Program::Audit].into_iter().for_each(|program| self.begin(process, limits, clients, now, program));
    }

    fn begin(&mut self, process: &Process, limits: Limits, clients: &mut Clients, now: u64, program: Program) {
        let (desk, began) =
            (Desk { mail: Default::default(), member: process.id, limits, began: now }, clients.next_moment());
        let began = if matches!(program, Program::Plain(_, None)) { clients.start_of_read(began) } else { began };
        let pod = self.pods.entry(process.id).or_insert(Pod { desk, running: Vec::new(), requests: BTreeMap::new() });
        // A plain read is answered without a lock wherever it can be.
        if let Program::Plain(list, None) = program
            && let read = programs::operation((list, None))
            && let Some(reply) =
                process.view.locate(CACHE, &read.key).and_then(|it| it.read(&read, process.clock.read(now)))
        {
            let accesses = programs::access((list, None), &reply).into_iter().collect();
            return self.records.push(Record { began, fate: Fate::Committed(clients.next_moment()), accesses });
        }
        self.records.push(Record { began, fate: Fate::Unknown, accesses: program.appends() });
        let running = program.run(Desk { began: now, ..pod.desk.clone() }, Age(process.clock.read(now).unix_millis));
        pod.running.push((self.records.len() - 1, Box::pin(running)));
    }

    /// Lets the pod's programs go on as far as they can.
    pub fn step(&mut self, process: &mut Process, clients: &mut Clients, sabotage: Option<Sabotage>, now: u64) {
        let Some(Pod { desk, running, requests }) = self.pods.get_mut(&process.id) else { return };
        {
            let mut mail = desk.mail();
            (mail.map, mail.now) = (process.member.map().clone(), now);
        }
        running.retain_mut(|(at, program)| {
            let Poll::Ready(result) = program.as_mut().poll(&mut Context::from_waker(Waker::noop())) else {
                return true;
            };
            let (record, ended) = (&mut self.records[*at], clients.next_moment());
            self.committed += usize::from(result.is_ok());
            self.failures.extend(result.as_ref().err().cloned());
            match result {
                Ok(Found::Lists(accesses)) => (record.fate, record.accesses) = (Fate::Committed(ended), accesses),
                Ok(Found::Sum(sum)) => self.sums.push((ended, sum)),
                Err(failure) if !failure.leaves_doubt() => record.fate = Fate::Refused,
                _ => {}
            }
            false
        });
        let mut mail = desk.mail();
        mail.forgotten.drain(..).for_each(|(decider, attempt)| process.member.forget(decider, attempt));
        for (number, cache, mut operation) in mail.unsent.drain(..) {
            sabotage.inspect(|sabotage| sabotage.garble(&mut operation));
            requests.insert(process.member.submit(cache, operation), number);
        }
    }

    /// Gives the reply back, unless it is to one of these clients.
    pub fn pass(&mut self, member: MemberId, id: RequestId, reply: Reply) -> Option<Reply> {
        let Some((number, pod)) = self.pods.get_mut(&member).and_then(|pod| Some((pod.requests.remove(&id)?, pod)))
        else {
            return Some(reply);
        };
        pod.desk.mail().replies.insert(number, reply);
        None
    }

    /// Transfers keep their sum until a partition is lost. Under `Async`, order is promised only until a failover.
    pub fn judge(&self) -> Result<(), String> {
        let lost_at = self.lost_at.unwrap_or(u64::MAX);
        if let Some((at, sum)) = self.sums.iter().find(|&&(at, sum)| at < lost_at && sum != 0) {
            return Err(format!("Violation among transactions: the accounts came to {sum} at moment {at}"));
        }
        let end = lost_at.min(self.unordered_at.unwrap_or(u64::MAX));
        let until_end = |record: &Record| match record.fate {
            Fate::Committed(at) if at < end => record.clone(),
            Fate::Refused if end == u64::MAX => record.clone(),
            _ => {
                let appends = record.accesses.iter().filter(|access| matches!(access, cycles::Access::Append(..)));
                Record { began: record.began, fate: Fate::Unknown, accesses: appends.cloned().collect() }
            }
        };
        let records = Vec::from_iter(self.records.iter().filter(|record| record.began < end).map(until_end));
        cycles::check(&records, LISTS).map_err(|why| format!("Violation among transactions: {why}"))
    }
}

//! A Redis client that keeps a record of all it does, and what can be concluded from such records.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread::JoinHandle,
    time::{Duration, SystemTime},
};

use larder_simulation::history::{self, Call, Event, Seen, Verdict};
use redis::{Connection, TypedCommands};
use serde::{Deserialize, Serialize};

use crate::{dev, wait_until};

/// Enough keys that every member leads some. Key 0 is only ever incremented.
const KEYS: usize = 64;
pub const COUNTER: &str = "register:0";

/// Unix microseconds. All clients run on one machine, so they share this clock.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub client: String,
    pub key: usize,
    pub call: Call,
    pub began: u64,
    pub ended: u64,
    pub seen: Result<Seen, String>,
}

fn call(connection: &mut Connection, client: &str, key: usize, call: Call, began: u64) -> (Record, bool) {
    let name = format!("register:{key}");
    let seen = match call {
        Call::Get | Call::Loss => redis::cmd("GET").arg(name).query(connection).map(Seen::Value),
        Call::Set(value) => connection.set(name, value).map(|()| Seen::Flag(true)),
        Call::SetIfAbsent(value) => connection.set_nx(name, value).map(Seen::Flag),
        Call::Increment => connection.incr(name, 1).map(|sum| Seen::Value(Some(sum as i64))),
        Call::Add => unreachable!("the registers are numbers"),
        Call::Delete => connection.del(name).map(|count| Seen::Flag(count == 1)),
    };
    let broken = seen.as_ref().is_err_and(|error| error.code().is_none());
    (
        Record { client: client.into(), key, call, began, ended: now(), seen: seen.map_err(|error| error.to_string()) },
        broken,
    )
}

/// How a client works.
#[derive(Clone, Copy)]
pub struct Manner {
    pub writes_only: bool,
    /// Between two calls. It leaves most of a small machine to the cluster.
    pub pause: Duration,
    /// For a client that may die in mid-call: record each call as unanswered before it is made.
    pub announces: bool,
}

impl Manner {
    pub fn new(writes_only: bool) -> Self {
        Self { writes_only, pause: Duration::from_millis(3), announces: false }
    }
}

pub fn work(client: &str, address: &str, writes_only: bool, stop: &AtomicBool, record: impl FnMut(Record)) {
    work_in(Manner::new(writes_only), client, address, stop, record);
}

/// Works until `stop` is set, one call at a time. After a broken connection it connects again.
pub fn work_in(manner: Manner, client: &str, address: &str, stop: &AtomicBool, mut record: impl FnMut(Record)) {
    let mut connection = None;
    while !stop.load(Relaxed) {
        std::thread::sleep(manner.pause);
        connection = connection.or_else(|| dev::connect(address).ok());
        let Some(open) = &mut connection else { continue };
        let (key, value) = (fastrand::usize(1..KEYS), fastrand::i64(1..1 << 40) << 20);
        let (key, what) = match fastrand::u8(if manner.writes_only { 8..20 } else { 0..20 }) {
            0..8 => (key, Call::Get),
            8..12 => (0, Call::Increment),
            12..15 => (key, Call::Increment),
            15..18 => (key, Call::Set(value)),
            18 => (key, Call::SetIfAbsent(value)),
            _ => (key, Call::Delete),
        };
        let began = now();
        if manner.announces {
            record(Record {
                client: client.into(),
                key,
                call: what,
                began,
                ended: began,
                seen: Err("unanswered".into()),
            });
        }
        let (done, broken) = call(open, client, key, what, began);
        connection = connection.filter(|_| !broken);
        record(done);
    }
}

#[derive(Default)]
pub struct Records(pub Vec<Record>);

impl Records {
    /// A call's outcome takes the place of its announcement.
    pub fn add(&mut self, record: Record) {
        match self.0.iter_mut().rfind(|earlier| earlier.client == record.client) {
            Some(announced) if announced.began == record.began => *announced = record,
            _ => self.0.push(record),
        }
    }

    /// Adds a last read of every key, so that a write that was lost and never read shows too.
    pub fn read_all(&mut self, connection: &mut Connection) {
        self.0.extend((0..KEYS).map(|key| call(connection, "last", key, Call::Get, now()).0));
        assert!(self.0.iter().rev().take(KEYS).all(|record| record.seen.is_ok()));
    }

    #[track_caller]
    pub fn assert_linearizable(&self) {
        let mut keys: BTreeMap<usize, Vec<Event>> = BTreeMap::new();
        for Record { key, call, began, ended, seen, .. } in &self.0 {
            keys.entry(*key).or_default().push(Event {
                call: *call,
                began: *began,
                ended: seen.clone().ok().map(|seen| (*ended, seen)),
            });
        }
        assert_eq!(keys.len(), KEYS);
        for (key, events) in keys {
            let verdict = history::check(&events);
            let holds = verdict == Verdict::Linearizable || (verdict == Verdict::Undecided && counts_up(&events));
            assert!(holds, "{verdict:?} in the history of register:{key}: {events:?}");
        }
    }

    pub fn errors(&self) -> Vec<&Record> {
        self.0.iter().filter(|record| record.seen.is_err()).collect()
    }

    /// Every call succeeded, the history is linearizable, and the counter equals its acknowledgements.
    #[track_caller]
    pub fn assert_flawless(&self) {
        assert!(self.errors().is_empty(), "{:?}", &self.errors()[..self.errors().len().min(5)]);
        self.assert_linearizable();
        let counter = || self.0.iter().filter(|record| record.key == 0);
        let acknowledged = counter().filter(|record| record.call == Call::Increment).count() as i64;
        let last = counter().rfind(|record| record.call == Call::Get).expect("the keys were read at the end");
        assert_eq!(last.seen, Ok(Seen::Value(Some(acknowledged))));
    }

    /// The longest write that ended after `since`, by a client other than `except`.
    pub fn longest_write(&self, since: u64, except: &str) -> Duration {
        let writes =
            self.0.iter().filter(|record| record.ended >= since && record.client != except && record.call != Call::Get);
        Duration::from_micros(writes.map(|record| record.ended - record.began).max().expect("there were writes"))
    }

    /// How many calls by `client` began after `since` and succeeded.
    pub fn successes(&self, client: &str, since: u64) -> usize {
        self.0.iter().filter(|record| record.client == client && record.began >= since && record.seen.is_ok()).count()
    }
}

/// A client thread for each of some members of a `larder dev`.
pub struct Clients {
    stop: Arc<AtomicBool>,
    /// By member.
    threads: BTreeMap<String, JoinHandle<()>>,
    writes_only: bool,
    sender: mpsc::Sender<Record>,
    incoming: mpsc::Receiver<Record>,
    pub records: Records,
}

impl Clients {
    pub fn start(members: &[dev::Member], writes_only: bool) -> Self {
        let (stop, (sender, incoming)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let mut clients =
            Self { threads: BTreeMap::new(), writes_only, stop, sender, incoming, records: Records::default() };
        clients.follow(members);
        clients.wait_for_progress(members);
        clients
    }

    /// Starts a client for each of `members` that has none.
    pub fn follow(&mut self, members: &[dev::Member]) {
        for member in members {
            let (name, redis) = (member.name.clone(), member.redis.clone());
            let (writes_only, stop, sender) = (self.writes_only, self.stop.clone(), self.sender.clone());
            self.threads.entry(name.clone()).or_insert_with(|| {
                std::thread::spawn(move || work(&name, &redis, writes_only, &stop, |record| _ = sender.send(record)))
            });
        }
    }

    /// Waits until the clients of `members` have each made a good many calls from now on.
    pub fn wait_for_progress(&mut self, members: &[dev::Member]) {
        let since = now();
        wait_until("the clients to make progress", || {
            self.records.0.extend(self.incoming.try_iter());
            members.iter().all(|member| self.records.successes(&member.name, since) >= 150)
        });
    }

    pub fn finish(mut self, reader: &dev::Member) -> Records {
        self.stop.store(true, Relaxed);
        std::mem::take(&mut self.threads).into_values().for_each(|thread| thread.join().unwrap());
        self.records.0.extend(self.incoming.try_iter());
        self.records.read_all(&mut reader.connect());
        std::mem::take(&mut self.records)
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

/// Runs `trial` five times and prints the median and every run.
pub fn report_median(name: &str, target: Duration, trial: impl FnMut() -> Duration) {
    let mut runs: Vec<u128> = std::iter::repeat_with(trial).take(5).map(|wait| wait.as_millis()).collect();
    runs.sort_unstable();
    println!("{name:<10} median {:>5} ms   target {:>5} ms   runs {runs:?}", runs[2], target.as_millis());
}

/// Whether it is that of a counter, and linearizable. This needs no search, so it decides a history of any length.
fn counts_up(events: &[Event]) -> bool {
    let (mut answered, mut unanswered) = (Vec::new(), Vec::new());
    for event in events {
        match (event.call, event.ended) {
            (Call::Increment, None) => unanswered.push(event.began),
            (Call::Increment | Call::Get, Some((ended, Seen::Value(Some(count))))) => {
                answered.push((count, event.call == Call::Get, event.began, ended));
            }
            _ => return false,
        }
    }
    answered.sort_unstable();
    unanswered.sort_unstable();
    // Each takes effect as early as it can, in the order of the counts. Unanswered ones fill the gaps.
    let (mut unanswered, mut count, mut now) = (unanswered.into_iter(), 0, 0);
    answered.into_iter().all(|(seen, is_read, began, ended)| {
        let Ok(gap) = usize::try_from(seen - count - i64::from(!is_read)) else { return false };
        let fillers = Vec::from_iter(unanswered.by_ref().take(gap));
        (count, now) = (seen, fillers.iter().fold(now.max(began), |now, &began| now.max(began)));
        fillers.len() == gap && now <= ended
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_may_skip_only_what_an_unanswered_call_explains() {
        let holds = |calls: &[(u64, Option<(u64, i64)>)]| {
            let seen = |(at, count)| (at, Seen::Value(Some(count)));
            let event =
                |&(began, ended): &(u64, Option<_>)| Event { call: Call::Increment, began, ended: ended.map(seen) };
            counts_up(&Vec::from_iter(calls.iter().map(event)))
        };
        assert!(holds(&[(1, Some((2, 1))), (3, None), (4, Some((5, 3)))]));
        assert!(!holds(&[(1, Some((2, 1))), (4, Some((5, 3))), (6, None)]));
        assert!(!holds(&[(1, Some((2, 1))), (3, Some((4, 1)))]));
        assert!(!holds(&[(1, Some((2, 2))), (3, Some((4, 1)))]));
    }
}

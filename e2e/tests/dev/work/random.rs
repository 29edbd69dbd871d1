//! Random heavy work on a cache that is 90% full. `SEED` gives the seed.

use std::{io::Write, thread, time::Duration};

use larder_e2e::{allow_many_files, dev::Member, fill, resp::Raw};

use super::{evicted, make_set, start, wide};
use crate::{memory::MIB, values::to};

const LIMIT: usize = 256;
const WORKERS: u64 = 6;
const ROUNDS: usize = 8;
/// The sizes of the large values, each of which has a key that it is written to again and again.
const LARGE: [usize; 3] = [300_000, MIB, 4_000_000];

/// Work may be refused for want of memory, and must not fail in any other way.
#[track_caller]
fn expect(reply: &str, start: &str) {
    let is_refused = reply.starts_with("-OOM the command needs more memory");
    assert!(reply.starts_with(start) || is_refused, "{}", &reply[..reply.len().min(200)]);
}

struct Worker<'a> {
    members: &'a [Member],
    random: fastrand::Rng,
    /// Clients that have stopped reading, and stay until the worker is done.
    stalled: Vec<Raw>,
}

impl Worker<'_> {
    fn connect(&mut self) -> Raw {
        to(self.random.choice(self.members).unwrap())
    }

    fn step(&mut self) {
        let mut raw = self.connect();
        let size = self.random.choice(LARGE).unwrap();
        let large = format!("large:{size}");
        match self.random.usize(..9) {
            0 => expect(&raw.ask(&wide(&["DEL"], "absent:", self.random.usize(1000..30_000))).0, ":0"),
            1 => expect(&raw.ask(&wide(&["MGET"], "fill:", 500)).0, "*500"),
            2 => expect(&raw.ask(&["SET", &large, &"v".repeat(size)]).0, "+OK"),
            3 => expect(&raw.say(&format!("GET {large}")), "'vvv"),
            4 => expect(&raw.ask(&["SINTERCARD", "2", "left", "right"]).0, ":"),
            5 => {
                let reads = (0..2000).map(|number| format!("STRLEN fill:{number}"));
                raw.begin_all(&Vec::from_iter(["MULTI".into()].into_iter().chain(reads).chain(["EXEC".into()])));
                let replies = Vec::from_iter((0..2002).map(|_| raw.receive().0));
                let first_error = replies.iter().find(|reply| reply.starts_with('-'));
                expect(first_error.unwrap_or(&replies[2001]), "*2000");
            }
            6 => {
                let mut crowd = Vec::from_iter((0..100).map(|_| self.connect()));
                let delete = wide(&["DEL"], "absent:", 300);
                for raw in &mut crowd {
                    raw.send(&delete);
                }
                for raw in &mut crowd {
                    expect(&raw.receive().0, ":0");
                }
            }
            7 => {
                raw.0.get_mut().write_all(format!("GET {large}\r\n").repeat(20).as_bytes()).unwrap();
                self.stalled.push(raw);
            }
            _ => {
                for _ in 0..10 {
                    let mut subscriber = self.connect();
                    subscriber.say("SUBSCRIBE news");
                    self.stalled.push(subscriber);
                }
                for _ in 0..3 {
                    expect(&raw.ask(&["PUBLISH", "news", &"n".repeat(MIB)]).0, ":");
                }
            }
        }
    }
}

#[test]
fn heavy_work_on_a_nearly_full_cache_evicts_nothing() {
    allow_many_files();
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse::<u64>().unwrap());
    let dev = start(LIMIT, 3);
    let members = dev.members();
    let budgets = || Vec::from_iter(members.iter().map(|member| member.metric("larder_budget_bytes")));
    let first_budgets = budgets();
    let mut raw = to(&members[0]);
    for size in LARGE {
        raw.ask(&["SET", &format!("large:{size}"), &"v".repeat(size)]);
    }
    make_set(&mut raw, "left", 5_000_000);
    make_set(&mut raw, "right", 5_000_000);
    let fullest = || {
        let share = |member: &Member| member.metric("larder_item_bytes") / member.metric("larder_budget_bytes");
        members.iter().map(share).fold(0.0, f64::max)
    };
    let keys = fill::to_share(&mut members[0].connect(), 0.9, fullest);

    let mut peak = 0;
    thread::scope(|scope| {
        let work = |number| {
            let mut worker = Worker {
                members: &members,
                random: fastrand::Rng::with_seed(seed * WORKERS + number),
                stalled: Vec::new(),
            };
            scope.spawn(move || {
                for _ in 0..ROUNDS {
                    worker.step();
                }
                worker.stalled
            })
        };
        let workers = Vec::from_iter((0..WORKERS).map(work));
        while !workers.iter().all(|worker| worker.is_finished()) {
            peak = members.iter().map(|member| member.memory("VmRSS") + member.socket_bytes()).fold(peak, usize::max);
            thread::sleep(Duration::from_millis(100));
        }
        for worker in workers {
            worker.join().unwrap();
        }
    });

    println!("seed {seed}: resident memory and sockets took {} MiB at most", peak / MIB);
    assert_eq!(evicted(&members), 0.0);
    assert!(peak < LIMIT * MIB, "{peak}");
    crate::memory::assert_peak_under(&members, LIMIT);
    assert_eq!(budgets(), first_budgets);
    assert_eq!(fill::lost(&mut members[0].connect(), keys), 0);
}

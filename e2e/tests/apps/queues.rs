//! Job queues, with the producer at one member and the worker at another.
//!
//! Each has a program that finds its Redis in `REDIS_URL`. With `work` it is a worker, whose jobs add their numbers to the
//! set `done`. With `check` it tries what the library can do. With `produce` it adds a job for each number that it
//! reads, and writes the number once the library has taken it.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use larder_e2e::{
    apps::{APPS, Running},
    dev::{Dev, Member, connect},
    run, wait_until,
};
use rustix::process::Signal;

/// The producer stays this near to the worker, so that both are busy through every fault.
const AHEAD: usize = 20;

fn program(script: &str, mode: &str, member: &Member) -> Command {
    let mut command = APPS.run(script);
    command.arg(mode).env("REDIS_URL", format!("redis://app:secret@{}/1", member.redis));
    command
}

/// Kills one of the members that have no application, and replaces the three others one by one.
fn kill_and_roll(dev: &Dev, others: &[Member], get_on: impl Fn()) {
    get_on();
    others[0].signal(Signal::KILL);
    dev.wait_healed(5);
    for old in &others[1..] {
        dev.ask(&["dev", "scale", "6"]).unwrap();
        get_on();
        old.signal(Signal::TERM);
        dev.wait_healed(5);
    }
    get_on();
}

fn every_acknowledged_job_is_done(script: &str) {
    let dev = super::ordinary();
    let (members, log) = (dev.members(), File::create(dev.path("worker.log")).unwrap());
    let _worker = Running::start(program(script, "work", &members[1]).stdout(log.try_clone().unwrap()).stderr(log));
    let said = || std::fs::read_to_string(dev.path("worker.log")).unwrap();
    run(&mut program(script, "check", &members[0])).unwrap_or_else(|error| panic!("{error}\n{}", said()));
    members[0].say("-n 1 DEL done");

    let mut producer =
        Running::start(program(script, "produce", &members[0]).stdin(Stdio::piped()).stdout(Stdio::piped()));
    let (mut input, mut output) = (producer.0.stdin.take().unwrap(), BufReader::new(producer.0.stdout.take().unwrap()));
    let (acknowledged, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let mut connection = connect(&format!("{}/1", members[0].redis)).unwrap();
    let mut done = move || redis::cmd("SCARD").arg("done").query::<usize>(&mut connection).unwrap();
    thread::scope(|scope| {
        let faults = scope.spawn(|| {
            kill_and_roll(&dev, &members[2..], || {
                let before = acknowledged.load(Relaxed);
                wait_until("more jobs", || stop.load(Relaxed) || acknowledged.load(Relaxed) > before + AHEAD);
            })
        });
        while !faults.is_finished() {
            let (number, mut line) = (acknowledged.load(Relaxed), String::new());
            _ = writeln!(input, "{number}").and_then(|()| output.read_line(&mut line));
            stop.store(line.trim() != number.to_string(), Relaxed);
            assert!(!stop.load(Relaxed), "the producer has ended at job {number}");
            acknowledged.fetch_add(1, Relaxed);
            wait_until("the worker to keep up", || done() + AHEAD > number);
        }
    });
    wait_until("every job to be done", || done() == acknowledged.load(Relaxed));
    println!("{script}: {} jobs", done());
}

#[test]
fn celery() {
    every_acknowledged_job_is_done("apps/with_celery.py");
}

#[test]
fn rq() {
    every_acknowledged_job_is_done("apps/with_rq.py");
}

#[test]
fn dramatiq() {
    every_acknowledged_job_is_done("apps/with_dramatiq.py");
}

#[test]
fn huey() {
    every_acknowledged_job_is_done("apps/with_huey.py");
}

#[test]
fn sidekiq() {
    every_acknowledged_job_is_done("apps/with_sidekiq.rb");
}

#[test]
fn bullmq() {
    every_acknowledged_job_is_done("apps/with_bullmq.js");
}

#[test]
fn bull() {
    every_acknowledged_job_is_done("apps/with_bull.js");
}

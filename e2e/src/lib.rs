//! What the black-box tests and the benchmarks share.
#![forbid(unsafe_code)]

pub mod apps;
pub mod chart;
pub mod dev;
pub mod fill;
pub mod flood;
pub mod keys;
pub mod kinds;
pub mod queue;
pub mod resp;
pub mod servers;
pub mod tagged;
pub mod workload;

use std::{
    net::TcpListener,
    path::PathBuf,
    process::{Command, Output},
    sync::atomic::{AtomicU16, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// How long any condition is waited for.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A program of this workspace, built with the same profile as the caller.
pub fn program(name: &str) -> PathBuf {
    let path = std::env::current_exe().unwrap().parent().unwrap().with_file_name(name);
    assert!(path.exists(), "{} is not built; use `make test`", path.display());
    path
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// What a program printed: its standard output if it succeeded, and otherwise its errors.
pub fn outcome(Output { status, stdout, stderr }: Output) -> Result<String, String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end().to_owned();
    if status.success() { Ok(text(&stdout)) } else { Err(text(&stderr)) }
}

pub fn run(command: &mut Command) -> Result<String, String> {
    outcome(command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program())))
}

/// The first of `count` free ports in a row. They lie below those that the system hands out by itself.
pub fn free_ports(count: u16) -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    loop {
        let first = 20_000 + (std::process::id() % 50) as u16 * 200 + TAKEN.fetch_add(count, Relaxed);
        if (first..first + count).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return first;
        }
    }
}

/// Many systems start a process with room for 1,024.
pub fn allow_many_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Runs the benchmarks that the arguments name, or all of them.
pub fn run_chosen(benchmarks: &[(&str, fn())]) {
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    benchmarks
        .iter()
        .filter(|(name, _)| names.is_empty() || names.iter().any(|it| it == name))
        .for_each(|(_, run)| run());
}

/// A figure of `/proc/PID/status` in bytes: `VmRSS` for the resident size, `VmHWM` for its peak.
pub fn memory(pid: &str, figure: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}

//! The load: `redis-benchmark`, and a client like it for what that cannot do.

use std::{
    fmt::{self, Display},
    io::{Read, Write},
    process::Command,
    time::{Duration, Instant},
};

use larder_e2e::{block_on, run};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::subjects::Subject;

pub const VALUE: usize = 100;
const CONNECTIONS: usize = 50;
const PIPELINE: usize = 16;
const RUN: Duration = Duration::from_secs(3);
const OK: &[u8] = b"+OK\r\n";

#[derive(Clone, Copy)]
pub struct Run {
    /// Operations in a second of the servers' processor time, and in one of the clock.
    pub rate: f64,
    pub wall_rate: f64,
    /// In milliseconds.
    pub p99: f64,
}

impl Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}k a CPU-second, {:.0}k a second, p99 {:.2} ms", self.rate / 1e3, self.wall_rate / 1e3, self.p99)
    }
}

/// As `redis-benchmark` names them.
pub fn key(number: usize) -> String {
    format!("key:{number:012}")
}

fn value() -> Vec<u8> {
    format!("${VALUE}\r\n{}\r\n", "v".repeat(VALUE)).into()
}

fn push(request: &mut Vec<u8>, key: &str, value: Option<&[u8]>) {
    let head = if value.is_some() { b"*3\r\n$3\r\nSET\r\n$16\r\n" } else { b"*2\r\n$3\r\nGET\r\n$16\r\n" };
    [head, key.as_bytes(), b"\r\n", value.unwrap_or_default()].iter().for_each(|part| request.extend_from_slice(part));
}

pub fn load(address: &str, keys: impl Iterator<Item = String>) {
    let (mut stream, mut keys, value) = (std::net::TcpStream::connect(address).unwrap(), keys.peekable(), value());
    while keys.peek().is_some() {
        let mut request = Vec::new();
        let expected = OK.repeat(keys.by_ref().take(500).map(|key| push(&mut request, &key, Some(&value))).count());
        let mut replies = vec![0; expected.len()];
        stream.write_all(&request).unwrap();
        stream.read_exact(&mut replies).unwrap();
        assert!(replies == expected, "{}", replies.escape_ascii());
    }
}

/// It ends with an error at the first reply that is one.
pub fn benchmark(subject: &Subject, command: &str, keys: usize, pipeline: usize, operations: usize) -> Run {
    let (port, before) = (subject.addresses[0].split_once(':').unwrap().1, subject.cpu());
    let flags =
        format!("-p {port} -t {command} -c {CONNECTIONS} -P {pipeline} -n {operations} -r {keys} -d {VALUE} --csv");
    let table = run(Command::new("redis-benchmark").args(flags.split(' '))).unwrap();
    let rate = operations as f64 / (subject.cpu() - before);
    let cells = |line: usize| table.lines().nth(line).unwrap().split(',').map(|cell| cell.trim_matches('"'));
    let column = |name: &str| cells(0).zip(cells(1)).find(|(it, _)| *it == name).unwrap().1.parse().unwrap();
    Run { rate, wall_rate: column("rps"), p99: column("p99_latency_ms") }
}

/// Pipelines of GET or SET on chosen keys, with every reply checked.
pub struct Batches<'a> {
    pub keys: &'a [String],
    pub writes: bool,
    /// Each ends with `WAIT 1`.
    pub waits: bool,
}

impl Batches<'_> {
    pub fn run(&self, subject: &Subject) -> Run {
        let (value, before, began) = (value(), subject.cpu(), Instant::now());
        let (wait, waited) =
            if self.waits { ("*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n", ":1\r\n") } else { ("", "") };
        let expected = [&if self.writes { OK } else { &value }.repeat(PIPELINE), waited.as_bytes()].concat();
        let converse = async |address: &String| {
            let (mut stream, mut latencies) = (TcpStream::connect(address).await.unwrap(), Vec::new());
            let (mut request, mut replies) = (Vec::new(), vec![0; expected.len()]);
            stream.set_nodelay(true).unwrap();
            while began.elapsed() < RUN {
                request.clear();
                for key in (0..PIPELINE).filter_map(|_| fastrand::choice(self.keys)) {
                    push(&mut request, key, self.writes.then_some(&value));
                }
                request.extend_from_slice(wait.as_bytes());
                let sent = Instant::now();
                stream.write_all(&request).await.unwrap();
                stream.read_exact(&mut replies).await.unwrap();
                assert!(replies == expected, "{}", replies.escape_ascii());
                latencies.push(sent.elapsed());
            }
            latencies
        };
        let connections = subject.addresses.iter().cycle().take(CONNECTIONS).map(converse);
        let mut latencies = block_on(futures::future::join_all(connections)).concat();
        let (operations, spent, took) = ((latencies.len() * PIPELINE) as f64, subject.cpu() - before, began.elapsed());
        latencies.sort_unstable();
        let p99 = 1e3 * latencies[latencies.len() * 99 / 100].as_secs_f64();
        Run { rate: operations / spent, wall_rate: operations / took.as_secs_f64(), p99 }
    }
}

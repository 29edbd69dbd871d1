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
const RUN: Duration = Duration::from_secs(2);
const OK: &[u8] = b"+OK\r\n";

#[derive(Clone, Copy, Default)]
pub struct Run {
    /// Operations in a second of the servers' processor time, and in one of the clock.
    pub rate: f64,
    pub wall_rate: f64,
    /// In milliseconds.
    pub p50: f64,
    pub p99: f64,
}

impl Run {
    /// Of runs with as many operations each. The latencies are the worst.
    pub fn together(runs: &[Self]) -> Self {
        let rate = |of: fn(&Self) -> f64| runs.len() as f64 / runs.iter().map(|run| 1.0 / of(run)).sum::<f64>();
        let worst = |of: fn(&Self) -> f64| runs.iter().map(of).fold(0.0, f64::max);
        let (p50, p99) = (worst(|run| run.p50), worst(|run| run.p99));
        Self { rate: rate(|run| run.rate), wall_rate: rate(|run| run.wall_rate), p50, p99 }
    }
}

impl Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rate, wall_rate, p50, p99 } = self;
        write!(f, "{:.1}k a CPU-second, {:.1}k a second, p50 {p50:.2} ms, p99 {p99:.2} ms", rate / 1e3, wall_rate / 1e3)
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
pub fn benchmark(
    subject: &Subject,
    command: &[&str],
    keys: usize,
    (connections, pipeline): (usize, usize),
    operations: usize,
) -> Run {
    let (port, before) = (subject.addresses[0].split_once(':').unwrap().1, subject.cpu());
    let flags = format!("-p {port} -c {connections} -P {pipeline} -n {operations} -r {keys} -d {VALUE} --csv");
    let table = run(Command::new("redis-benchmark").args(flags.split(' ')).args(command)).unwrap();
    let rate = operations as f64 / (subject.cpu() - before);
    let cells = |line: usize| table.lines().nth(line).unwrap().rsplit(',').map(|cell| cell.trim_matches('"'));
    let column = |name: &str| cells(0).zip(cells(1)).find(|(it, _)| *it == name).unwrap().1.parse().unwrap();
    Run { rate, wall_rate: column("rps"), p50: column("p50_latency_ms"), p99: column("p99_latency_ms") }
}

/// Pipelines of GET or SET on chosen keys, with every reply checked.
pub struct Batches<'a> {
    pub keys: &'a [String],
    pub writes: bool,
    /// Each ends with `WAIT 1`.
    pub waits: bool,
    /// Connections, which spread over the subject's addresses, and the length of their pipelines.
    pub load: (usize, usize),
}

impl Batches<'_> {
    pub fn run(&self, subject: &Subject) -> Run {
        let (value, before, began, (connections, pipeline)) = (value(), subject.cpu(), Instant::now(), self.load);
        let (wait, waited) =
            if self.waits { ("*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n", ":1\r\n") } else { ("", "") };
        let expected = [&if self.writes { OK } else { &value }.repeat(pipeline), waited.as_bytes()].concat();
        let converse = async |address: &String| {
            let (mut stream, mut latencies) = (TcpStream::connect(address).await.unwrap(), Vec::new());
            let (mut request, mut replies) = (Vec::new(), vec![0; expected.len()]);
            stream.set_nodelay(true).unwrap();
            while began.elapsed() < RUN {
                request.clear();
                for key in (0..pipeline).filter_map(|_| fastrand::choice(self.keys)) {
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
        let connections = subject.addresses.iter().cycle().take(connections).map(converse);
        let mut latencies = block_on(futures::future::join_all(connections)).concat();
        let (operations, spent, took) = ((latencies.len() * pipeline) as f64, subject.cpu() - before, began.elapsed());
        latencies.sort_unstable();
        let [p50, p99] = [50, 99].map(|share| 1e3 * latencies[latencies.len() * share / 100].as_secs_f64());
        Run { rate: operations / spent, wall_rate: operations / took.as_secs_f64(), p50, p99 }
    }
}

/// Sends one long pipeline of reads again and again, and returns how many were answered.
pub fn read_lightly(subject: &Subject, keys: usize, value: usize) -> usize {
    const LENGTH: usize = 700;
    let (mut stream, mut request) = (std::net::TcpStream::connect(&subject.addresses[0]).unwrap(), Vec::new());
    (0..LENGTH).for_each(|_| push(&mut request, &key(fastrand::usize(..keys)), None));
    let (mut replies, began) = (vec![0; LENGTH * (format!("${value}").len() + value + 4)], Instant::now());
    let exchange = |_: &usize| stream.write_all(&request).and_then(|()| stream.read_exact(&mut replies)).unwrap();
    LENGTH * (0..).take_while(|_| began.elapsed() < RUN).inspect(exchange).count()
}

//! Members of `larder dev` beside Valkey and Redis. Servers run on one core and clients on the other, and what counts is the
//! work done in a second of the servers' processor time.

mod clients;
mod collections;
mod defaults;
mod keyspace;
mod subjects;

use clients::{Run, benchmark, key};
use defaults::filled;
use larder_e2e::{median, wait_until};
use subjects::Subject;

const KEYS: usize = 1_000_000;
const ROUNDS: usize = 3;

/// Takes turns among the subjects, and gives each one's medians.
fn alternate<const N: usize>(subjects: [&Subject; N], run: impl Fn(usize, &Subject) -> Run) -> [Run; N] {
    let rounds: Vec<[Run; N]> = (0..ROUNDS).map(|_| std::array::from_fn(|at| run(at, subjects[at]))).collect();
    std::array::from_fn(|at| {
        let of = |figure: fn(&Run) -> f64| median(rounds.iter().map(|round| figure(&round[at])).collect());
        let (p50, p99) = (of(|run| run.p50), of(|run| run.p99));
        Run { rate: of(|run| run.rate), wall_rate: of(|run| run.wall_rate), p50, p99 }
    })
}

/// The best case, in which nothing crosses between members.
fn one_member() {
    let pair = [Subject::larder("copies: 1", 1, "1Gi"), Subject::valkey()].map(|subject| filled(subject, KEYS));
    for command in ["GET", "SET"] {
        let run = |_, subject: &Subject| benchmark(subject, &["-t", command], KEYS, (50, 16), 1_000_000);
        let [ours, theirs] = alternate(pair.each_ref(), run);
        println!("{command} in one member: {:.2} times\n  Larder: {ours}\n  Valkey: {theirs}", ours.rate / theirs.rate);
    }
}

fn ten_million() {
    let sizes = [KEYS, KEYS, 10 * KEYS, 10 * KEYS];
    let larder = || Subject::larder("copies: 1", 1, "4Gi");
    let subjects = [larder(), Subject::redis(), larder(), Subject::redis()];
    subjects.iter().zip(sizes).for_each(|(subject, keys)| clients::load(&subject.addresses[0], (0..keys).map(key)));
    assert_eq!(subjects[2].dev().members()[0].cli(&["DBSIZE"]), sizes[2].to_string());
    for command in ["GET", "SET"] {
        let runs = alternate(subjects.each_ref(), |at, subject| {
            benchmark(subject, &["-t", command], sizes[at], (50, 16), 2_000_000)
        });
        let [ours, theirs] = [0, 1].map(|at| 100.0 * (1.0 - runs[at + 2].rate / runs[at].rate));
        println!("{command} with 10 million keys falls by {ours:.1}%, and Redis's by {theirs:.1}%");
        println!("  Larder: {}\n  Redis:  {}", runs[2], runs[3]);
    }
}

/// Of keys and values, from the start of a second member until it has every copy.
fn filling() {
    let rate = |_| {
        let mut subject = filled(Subject::larder("copies: 2", 1, "1Gi"), KEYS);
        let before = subject.cpu();
        subject.dev().ask(&["dev", "scale", "2"]).unwrap();
        let members = subject.dev().members();
        subject.pids = members.iter().map(|member| member.pid as u32).collect();
        let spent = subject.cpu() - before;
        wait_until("the copy to be whole", || members[1].metric("larder_items{") == KEYS as f64);
        (KEYS * (key(0).len() + clients::VALUE)) as f64 / 1e6 / spent
    };
    println!("Filling a copy: {:.0} MB a CPU-second (target 200)", median((0..3).map(rate).collect()));
}

fn main() {
    subjects::pin_clients();
    larder_e2e::run_chosen(&[
        ("table", defaults::table),
        ("release", defaults::beside_release),
        ("waiting", defaults::waiting),
        ("members", defaults::members),
        ("idle", defaults::idle),
        ("threads", defaults::threads),
        ("bytes", defaults::bytes_per_item),
        ("alone", one_member),
        ("large", ten_million),
        ("fill", filling),
        ("growth", collections::growth),
        ("elements", collections::bytes_per_element),
        ("stalls", collections::large),
        ("long", collections::long_commands),
        ("scripts", keyspace::scripts),
        ("batches", keyspace::batches),
        ("transfers", keyspace::transfers),
        ("bullmq", keyspace::bullmq),
    ]);
}

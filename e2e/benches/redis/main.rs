//! Members of `larder dev` beside Redis. Servers run on one core and clients on the other, and what counts is the
//! work done in a second of the servers' processor time.

mod clients;
mod collections;
mod subjects;

use std::{
    fs,
    sync::Mutex,
    thread::sleep,
    time::{Duration, Instant},
};

use clients::{Batches, Run, benchmark, key, load};
use larder_e2e::{chart, dev::cache, median, wait_until};
use larder_placement::stored;
use subjects::Subject;

const KEYS: usize = 1_000_000;
const ROUNDS: usize = 5;

/// What the chart shows.
static RATIOS: Mutex<Vec<(String, f64, f64)>> = Mutex::new(Vec::new());

/// Takes turns among the subjects, and gives each one's medians.
fn alternate<const N: usize>(subjects: [&Subject; N], run: impl Fn(usize, &Subject) -> Run) -> [Run; N] {
    let rounds: Vec<[Run; N]> = (0..ROUNDS).map(|_| std::array::from_fn(|at| run(at, subjects[at]))).collect();
    std::array::from_fn(|at| {
        let of = |figure: fn(&Run) -> f64| median(rounds.iter().map(|round| figure(&round[at])).collect());
        Run { rate: of(|run| run.rate), wall_rate: of(|run| run.wall_rate), p99: of(|run| run.p99) }
    })
}

fn compare(name: &str, [ours, theirs]: [Run; 2], target: f64) {
    let ratio = ours.rate / theirs.rate;
    println!("{name}: {ratio:.2} times (target {target})\n  Larder: {ours}\n  Redis:  {theirs}");
    RATIOS.lock().unwrap().push((name.into(), ratio, target));
}

fn filled(subject: Subject, keys: usize) -> Subject {
    load(&subject.addresses[0], (0..keys).map(key));
    subject
}

fn one_member(pipeline: usize, operations: usize, target: f64) {
    let pair = [Subject::larder("copies: 1", 1, "1Gi"), Subject::redis()].map(|subject| filled(subject, KEYS));
    for command in ["GET", "SET"] {
        let runs = alternate(pair.each_ref(), |_, subject| benchmark(subject, command, KEYS, pipeline, operations));
        compare(&format!("{command}, pipeline {pipeline}"), runs, target);
    }
}

fn bytes_per_item() {
    let measure = |subject: Subject| {
        let before = subject.resident();
        let subject = filled(subject, KEYS);
        // Both give their buffers back within this time.
        sleep(Duration::from_secs(3));
        ((subject.resident() - before) as f64 / KEYS as f64, subject.resident() as f64 / KEYS as f64)
    };
    let (ours, theirs): (Vec<_>, Vec<_>) =
        (0..3).map(|_| (measure(Subject::larder("copies: 1", 1, "1Gi")), measure(Subject::redis()))).unzip();
    let [ours, theirs] = [ours, theirs].map(|runs| <[_; 2]>::from(runs.into_iter().unzip()).map(median));
    println!("Bytes an item: {:.1} beside {:.1}: {:.3} times (target 0.8)", ours[0], theirs[0], ours[0] / theirs[0]);
    println!("  with the idle process: {:.1} beside {:.1}: {:.3} times", ours[1], theirs[1], ours[1] / theirs[1]);
    RATIOS.lock().unwrap().push(("Items in the same memory".into(), theirs[0] / ours[0], 1.25));
}

fn idle() {
    let ours =
        Subject::cluster(&(cache("first", "redisDatabase: 0") + &cache("second", "redisDatabase: 1")), 7, "256Mi");
    let theirs = Subject::redis();
    let share = |subject: &Subject| {
        let (before, began) = (subject.cpu(), Instant::now());
        sleep(Duration::from_secs(5));
        100.0 * (subject.cpu() - before) / began.elapsed().as_secs_f64() / subject.pids.len() as f64
    };
    let shares: (Vec<_>, Vec<_>) = (0..3).map(|_| (share(&ours), share(&theirs))).unzip();
    let mib = |subject: &Subject| subject.resident() as f64 / subject.pids.len() as f64 / f64::from(1 << 20);
    println!("Idle: {:.1} MiB and {:.2}% of a core (targets 16 and 0.5)", mib(&ours), median(shares.0));
    println!("  Redis: {:.1} MiB and {:.2}%", mib(&theirs), median(shares.1));
}

fn two_copies() {
    let pair = [Subject::larder("copies: 2, replication: Sync", 2, "1Gi"), Subject::redis_with_replica()];
    let (pair, keys) = (pair.map(|subject| filled(subject, KEYS)), Vec::from_iter((0..KEYS).map(key)));
    let runs =
        alternate(pair.each_ref(), |at, subject| Batches { keys: &keys, writes: true, waits: at == 1 }.run(subject));
    compare("SET with 2 copies, pipeline 16", runs, 1.5);
}

fn remote_reads() {
    let (mut ours, theirs) = (Subject::larder("copies: 1", 2, "1Gi"), Subject::redis_behind_nutcracker());
    let map = stored::decode(&fs::read(ours.dev().path("state/map")).unwrap()).unwrap();
    let (cache, asked) = (&map.caches[0], ours.dev().members().remove(0));
    let is_remote = |key: &String| {
        let primary = cache.partitions[cache.route(key.as_bytes()).partition.index()].primary().unwrap();
        map.member(primary).unwrap().name != asked.name
    };
    let keys = Vec::from_iter((0..).map(key).filter(is_remote).take(KEYS));
    ours.addresses = vec![asked.redis.clone()];
    [&ours, &theirs].iter().for_each(|subject| load(&subject.addresses[0], keys.iter().cloned()));
    let runs =
        alternate([&ours, &theirs], |_, subject| Batches { keys: &keys, writes: false, waits: false }.run(subject));
    assert_eq!(asked.metric("larder_items{"), 0.0);
    compare("GET from another member, pipeline 16", runs, 1.0);
}

fn ten_million() {
    let sizes = [KEYS, KEYS, 10 * KEYS, 10 * KEYS];
    let larder = || Subject::larder("copies: 1", 1, "4Gi");
    let subjects = [larder(), Subject::redis(), larder(), Subject::redis()];
    subjects.iter().zip(sizes).for_each(|(subject, keys)| load(&subject.addresses[0], (0..keys).map(key)));
    assert_eq!(subjects[2].dev().members()[0].cli(&["DBSIZE"]), sizes[2].to_string());
    for command in ["GET", "SET"] {
        let runs = alternate(subjects.each_ref(), |at, subject| benchmark(subject, command, sizes[at], 16, 2_000_000));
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
        ("pipelined", || one_member(16, 2_000_000, 2.0)),
        ("single", || one_member(1, 400_000, 1.05)),
        ("copies", two_copies),
        ("remote", remote_reads),
        ("bytes", bytes_per_item),
        ("idle", idle),
        ("large", ten_million),
        ("fill", filling),
        ("growth", collections::growth),
        ("elements", collections::bytes_per_element),
        ("stalls", collections::large),
    ]);
    let title = "Larder divided by Redis, for the same CPU or memory. The marks are the targets";
    chart::save("redis.svg", &chart::bars(title, &RATIOS.lock().unwrap()));
}

//! Real stores behind members of `larder dev`.

mod heat;
mod reads;

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use larder_e2e::{
    block_on,
    chart::{self, Line},
    dev::{Dev, Member, cache},
    median,
    servers::{Postgres, S3},
};
use redis::TypedCommands;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const WRITERS: usize = 50;
const KEYS: u32 = 100_000;
const RUN: Duration = Duration::from_secs(4);
/// How many milliseconds the serial store takes for a commit, in each phase.
const PHASES: [u32; 3] = [2, 12, 4];
const PHASE: Duration = Duration::from_secs(10);

/// Zipf with an exponent of 1.
fn key() -> String {
    static SUMS: LazyLock<Vec<f64>> = LazyLock::new(|| {
        (1..=KEYS)
            .scan(0.0, |sum, rank| {
                *sum += 1.0 / f64::from(rank);
                Some(*sum)
            })
            .collect()
    });
    let drawn = fastrand::f64() * SUMS[SUMS.len() - 1];
    format!("{:06}", SUMS.partition_point(|&sum| sum < drawn))
}

/// The writes a second that `WRITERS` make, each with its own connection, and one at a time.
fn rate<C>(connect: impl AsyncFn(usize) -> C, write: impl AsyncFn(&mut C)) -> f64 {
    block_on(async {
        let mut connections = futures::future::join_all((0..WRITERS).map(|number| connect(number))).await;
        let began = Instant::now();
        let work = async |connection: &mut C| {
            let mut count = 0.0;
            while began.elapsed() < RUN {
                write(connection).await;
                count += 1.0;
            }
            count
        };
        futures::future::join_all(connections.iter_mut().map(work)).await.iter().sum::<f64>()
            / began.elapsed().as_secs_f64()
    })
}

fn through_beside_upserts() {
    // The delay stands in for a disk across a network. It holds up each flush of the log, not each transaction.
    for (disk, delay) in [("this disk", 0), ("flushes 1 ms slower", 1000)] {
        let postgres = Postgres::start_durable();
        postgres.sql(&format!("ALTER ROLE shop SET commit_delay = {delay}; ALTER ROLE shop SET commit_siblings = 0"));
        for members in ["6", "1"] {
            print!("Through, {disk}, members {members}: ");
            through(&postgres, members);
        }
    }
}

fn through(postgres: &Postgres, members: &str) {
    let value = "v".repeat(100);
    postgres.sql("DROP TABLE IF EXISTS direct, items; CREATE TABLE direct (key text PRIMARY KEY, value text)");
    let [dev, bare] =
        [cache("catalog", "tierPolicy: store") + &postgres.policy("write: Through"), cache("catalog", "")]
            .map(|resources| Dev::start(&resources, &["--members", members]));
    let members = dev.members();
    let larder = |members: &[Member]| {
        let set = async |stream: &mut TcpStream| {
            let (command, mut reply) = (format!("*3\r\n$3\r\nSET\r\n$6\r\n{}\r\n$100\r\n{value}\r\n", key()), [0; 5]);
            stream.write_all(command.as_bytes()).await.unwrap();
            stream.read_exact(&mut reply).await.unwrap();
            assert_eq!(&reply, b"+OK\r\n");
        };
        rate(async |number| TcpStream::connect(&members[number % members.len()].redis).await.unwrap(), set)
    };
    let direct = || {
        let connect = async |_| {
            let (client, connection) = tokio_postgres::connect(&postgres.url(), tokio_postgres::NoTls).await.unwrap();
            tokio::spawn(connection);
            let upsert = "INSERT INTO direct VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = excluded.value";
            (client.prepare(upsert).await.unwrap(), client)
        };
        rate(connect, async |(upsert, client)| _ = client.execute(upsert, &[&key(), &value]).await.unwrap())
    };
    let runs = [(); 3].map(|()| [larder(&members), direct(), larder(&bare.members())]);
    let [ours, theirs, most] = [0, 1, 2].map(|at| median(runs.iter().map(|run| run[at]).collect()));
    println!("{ours:.0} writes a second, beside {theirs:.0} upserts: {:.2} times (target 3)", ours / theirs);
    println!("  with no store at all: {most:.0}, {:.2} times", most / theirs);
    let total = |name: &str| members.iter().map(|member| member.metric(name)).sum::<f64>();
    let (commits, rows) = (total("larder_store_commits_total"), total("larder_store_items_total{action=\"commit\""));
    let (writes, interval) =
        (total("larder_operations_total"), total("larder_store_interval_seconds") / members.len() as f64);
    println!(
        "  a commit has {:.0} writes in {:.0} rows; the interval ends at {:.1} ms",
        writes / commits,
        rows / commits,
        1e3 * interval
    );
}

/// Each phase's mean latency in milliseconds, each member's commits, and its interval over time.
fn stepped(postgres: &Postgres, interval: &str) -> ([f64; 3], Vec<f64>, Vec<Line>) {
    let dev = Dev::start(
        &(cache("catalog", "tierPolicy: store") + &postgres.policy(&format!("write: Through, {interval}"))),
        &["--members", "8"],
    );
    let (members, stop, phase) = (dev.members(), AtomicBool::new(false), AtomicUsize::new(0));
    members[0].connect().set("first", "makes the table").unwrap();
    postgres.sql(
        "CREATE TABLE IF NOT EXISTS service AS SELECT 0 AS millis;
         CREATE OR REPLACE FUNCTION serve() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_advisory_xact_lock(1); PERFORM pg_sleep(millis / 1000.0) FROM service; RETURN NULL; END $$;
         CREATE OR REPLACE TRIGGER serve BEFORE INSERT ON items EXECUTE FUNCTION serve()",
    );
    let sums: [[AtomicU64; 2]; 3] = Default::default();
    let mut lines: Vec<Line> =
        members.iter().map(|member| Line { name: member.name.clone(), points: Vec::new() }).collect();
    scope(|scope| {
        for member in members.iter().cycle().take(WRITERS) {
            scope.spawn(|| {
                let mut connection = member.connect();
                while !stop.load(Relaxed) {
                    let (began, [micros, count]) = (Instant::now(), &sums[phase.load(Relaxed)]);
                    connection.set(fastrand::u32(..100_000), "v").unwrap();
                    micros.fetch_add(began.elapsed().as_micros() as u64, Relaxed);
                    count.fetch_add(1, Relaxed);
                    // Writers that come back at once would fall in step with the commits.
                    sleep(Duration::from_micros(fastrand::u64(..40_000)));
                }
            });
        }
        let began = Instant::now();
        for (number, millis) in PHASES.into_iter().enumerate() {
            postgres.sql(&format!("UPDATE service SET millis = {millis}"));
            phase.store(number, Relaxed);
            while began.elapsed() < PHASE * (number as u32 + 1) {
                for (line, member) in lines.iter_mut().zip(&members) {
                    line.points
                        .push((began.elapsed().as_secs_f64(), 1e3 * member.metric("larder_store_interval_seconds")));
                }
                sleep(Duration::from_millis(250));
            }
        }
        stop.store(true, Relaxed);
    });
    let latencies = sums.map(|[micros, count]| micros.into_inner() as f64 / count.into_inner() as f64 / 1e3);
    (latencies, members.iter().map(|member| member.metric("larder_store_commits_total")).collect(), lines)
}

fn adaptive_beside_fixed() {
    let (postgres, mut best) = (Postgres::start(), [f64::MAX; 3]);
    println!("Mean latency in ms, with commits taking {PHASES:?} ms in turn");
    for millis in [1, 10, 100, 1000] {
        let (latencies, ..) = stepped(&postgres, &format!("interval: {{floor: {millis}ms, ceiling: {millis}ms}}"));
        best = std::array::from_fn(|phase| best[phase].min(latencies[phase]));
        println!("  fixed {millis} ms: {latencies:.0?}");
    }
    let (latencies, commits, lines) = stepped(&postgres, "");
    let ratios: [f64; 3] = std::array::from_fn(|phase| latencies[phase] / best[phase]);
    let jain = commits.iter().sum::<f64>().powi(2) / (8.0 * commits.iter().map(|count| count * count).sum::<f64>());
    println!(
        "  adaptive: {latencies:.0?}, {ratios:.2?} times the best (target 1.5); Jain index {jain:.3} (target 0.95)"
    );
    chart::save("intervals.svg", &chart::lines("Commit interval of 8 members (ms) over time (s)", &lines));
}

fn requests_to_s3() {
    let s3 = S3::start();
    let dev = Dev::start(&(cache("catalog", "tierPolicy: store") + &s3.policy("")), &[]);
    let mut connection = dev.members()[0].connect();
    for batch in 0..1000 {
        let mut pipeline = redis::pipe();
        (0..100).for_each(|number| {
            _ = pipeline.set(batch * 100 + number, Vec::from_iter((0..1000).map(|_| fastrand::u8(..))))
        });
        pipeline.exec(&mut connection).unwrap();
    }
    assert_eq!(dev.members()[0].cli(&["LARDER.FLUSH"]), "OK");
    let requests = s3.requests.load(Relaxed);
    assert_eq!(dev.members()[0].cli(&["DBSIZE"]), "100000");
    println!("100,000 items of 1 kB: {requests} requests to S3 (target 1,000)");
}

fn main() {
    larder_e2e::run_chosen(&[
        ("through", through_beside_upserts),
        ("intervals", adaptive_beside_fixed),
        ("s3", requests_to_s3),
        ("warm", reads::after_a_loss),
        ("heat", heat::beside_the_release),
        ("tags", reads::clearing_a_tag),
    ]);
}

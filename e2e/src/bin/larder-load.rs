//! The application in the pods of the Kubernetes tests, and the pod that collects what those saw.
//!
//!   larder-load collect FILE
//!   larder-load flood MEBIBYTES
//!   larder-load work all|writes SECONDS    (goes on for that long after SIGTERM)
//!   larder-load witness COLLECTOR          (more slowly, and tells of each call before it makes it)
//!   larder-load soak COLLECTOR             (the same, with a queue in database 1 and a cache that is full in 2)

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use larder_e2e::{
    block_on, dev,
    flood::flood,
    queue, wait_for,
    workload::{self, Manner},
};
use tokio::signal::unix::{SignalKind, signal};

static STOP: AtomicBool = AtomicBool::new(false);

fn collect(path: &str) {
    let file = File::options().create(true).append(true).open(path).unwrap();
    std::thread::scope(|scope| {
        for stream in TcpListener::bind("0.0.0.0:9000").unwrap().incoming().flatten() {
            let lines = BufReader::new(stream).lines().map_while(Result::ok);
            scope.spawn(|| lines.for_each(|line| (&file).write_all((line + "\n").as_bytes()).unwrap()));
        }
    });
}

/// SIGUSR1 ends the work but not the process, so that a test can have the last word on every key.
fn work(manner: Manner, collector: String, linger: Duration) {
    block_on(async {
        let (mut terminate, mut quiet) =
            (signal(SignalKind::terminate()).unwrap(), signal(SignalKind::user_defined1()).unwrap());
        let worker = std::thread::spawn(move || {
            let mut collector = wait_for("the collector", || TcpStream::connect(&collector).ok());
            // An announcement must not wait for the answer to the last.
            collector.set_nodelay(true).unwrap();
            let mut send = |line: String| collector.write_all((line + "\n").as_bytes()).unwrap();
            let pod = std::env::var("HOSTNAME").unwrap();
            workload::work_in(manner, &pod, "127.0.0.1:6379", &STOP, |record| {
                send(serde_json::to_string(&record).unwrap())
            });
            send(format!("done {pod}"));
        });
        loop {
            tokio::select! {
                _ = quiet.recv() => STOP.store(true, Relaxed),
                _ = terminate.recv() => break,
            }
        }
        tokio::time::sleep(linger).await;
        STOP.store(true, Relaxed);
        worker.join().unwrap();
    });
}

/// Writes ever new keys, some with a TTL.
fn churn(address: &str) {
    let mut connection = None;
    while !STOP.load(Relaxed) {
        std::thread::sleep(Duration::from_millis(50));
        let mut set = redis::cmd("SET");
        set.arg(format!("page:{}", fastrand::u64(..)))
            .arg(vec![0u8; fastrand::usize(..8000)])
            .arg("EX")
            .arg(fastrand::u32(1..600));
        connection = connection.or_else(|| dev::connect(address).ok());
        connection.take_if(|open| set.exec(open).is_err());
    }
}

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["flood", mebibytes] => {
            flood(&["127.0.0.1:6379".into()], 16, mebibytes.parse::<usize>().unwrap() << 20, &0.into())
        }
        ["collect", path] => collect(path),
        ["work", calls, linger] => {
            work(Manner::new(calls == "writes"), "collector:9000".into(), Duration::from_secs(linger.parse().unwrap()))
        }
        [mode @ ("witness" | "soak"), collector] => {
            if mode == "soak" {
                std::thread::spawn(|| queue::work("127.0.0.1:6379/1", &STOP));
                std::thread::spawn(|| churn("127.0.0.1:6379/2"));
            }
            let manner = Manner { writes_only: false, pause: Duration::from_millis(20), announces: true };
            work(manner, collector.into(), Duration::ZERO)
        }
        _ => panic!("see the usage at the top of larder-load.rs"),
    }
}

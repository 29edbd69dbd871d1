//! Libraries that were written for one Redis, unchanged, on six members with the default settings.

mod mysql;
mod queues;

use std::{net::TcpStream, process::Command};

use larder_e2e::{
    apps::{APPS, Running, source},
    dev::{Dev, cache, http},
    free_ports, run, wait_until,
};

fn ordinary() -> Dev {
    Dev::start(&cache("zero", "redisDatabase: 0"), &[])
}

/// The program is given the addresses of two members, and fails if it sees anything wrong.
fn drive(dev: &Dev, mut command: Command) {
    run(command.args(dev.members()[..2].iter().map(|member| &member.redis))).unwrap_or_else(|said| panic!("{said}"));
}

#[test]
fn caches_locks_and_rate_limiters() {
    let dev = ordinary();
    for script in ["apps/with_cacheops.py", "apps/with_limits.py", "apps/with_rate_limiter.js"] {
        drive(&dev, APPS.run(script));
    }
    drive(&dev, Command::new(APPS.path("rueidis")));
    let mut java = Command::new("java");
    java.arg("-cp").arg(format!("{0}:{0}/*", APPS.path("java").display())).arg("WithRedisson");
    drive(&dev, java);
}

/// It refuses any server that might evict its tags.
#[test]
fn symfonys_tag_aware_adapter() {
    drive(&Dev::start(&cache("zero", ""), &[]), APPS.run("apps/with_symfony.php"));
}

#[test]
fn redis_cli_sees_the_whole_cache() {
    let dev = ordinary();
    let member = &dev.members()[0];
    larder_e2e::keys::write(&mut member.connect(), 0..300);
    assert!(member.cli(&["--memkeys"]).contains("Sampled 300 keys") && member.say("ROLE").starts_with("master"));
    // It goes on for ever, and writes to a pipe only as it ends.
    let mut stat = Command::new("timeout");
    stat.args([
        "--preserve-status",
        "2",
        "stdbuf",
        "-oL",
        "redis-cli",
        "--stat",
        "-u",
        &format!("redis://{}", member.redis),
    ]);
    wait_until("--stat to count the keys", || {
        String::from_utf8_lossy(&stat.output().unwrap().stdout).contains("\n300 ")
    });
}

#[test]
fn the_example_with_a_queue_does_at_one_member_what_was_asked_at_another() {
    let dev =
        Dev::start(&std::fs::read_to_string(source("../examples/jobs/kubernetes.yaml")).unwrap(), &["--members", "3"]);
    let (port, members) = (free_ports(1), dev.members());
    let start = |at: usize, script: &str| {
        let url = format!("redis://default:secret@{}/1", members[at].redis);
        Running::start(APPS.run(script).env("PORT", port.to_string()).env("REDIS_URL", url))
    };
    let (_web, address) = (start(0, "../examples/jobs/web.py"), format!("127.0.0.1:{port}"));
    wait_until("the application to listen", || TcpStream::connect(&address).is_ok());
    let (status, path) = http(&address, "POST / HTTP/1.1", b"to be or not to be to");
    let ask = || http(&address, &format!("GET {} HTTP/1.1", path.trim()), b"");
    assert_eq!((status, ask().1), (202, "queued\n".into()));
    let _worker = start(1, "../examples/jobs/worker.py");
    wait_until("the job to be done", || ask().1.starts_with("to 3\nbe 2\n"));
    assert_eq!(http(&address, "GET /no:such HTTP/1.1", b"").0, 404);
}

//! From the last release to this tree, with processes: this tree's coordinator first, then its sidecars.
//! `make upgrade` runs these.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use larder_e2e::{
    dev::{Dev, Member, cache, connect, resource},
    keys, kinds, program,
    resp::Raw,
    servers::Postgres,
    wait_for, wait_until,
    workload::{Clients, now},
};
use rustix::process::Signal;
use tempfile::TempDir;

fn released(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("LARDER_RELEASED").expect("use `make upgrade`")).join("bin").join(name)
}

/// This tree's `larder dev`, in a folder in which the sidecar can be replaced.
struct Installation {
    dev: Dev,
    programs: TempDir,
}

impl Installation {
    fn start(resources: &str) -> Self {
        let programs = TempDir::new().unwrap();
        // A copy would be open for writing while another test forks, and could then not be run.
        let larder = programs.path().join("larder");
        larder_e2e::run(Command::new("cp").arg(program("larder")).arg(&larder)).unwrap();
        std::os::unix::fs::symlink(released("larder-sidecar"), programs.path().join("larder-sidecar")).unwrap();
        let dev = Dev::spawn_with(Command::new(larder), Arc::new(TempDir::new().unwrap()), resources, &[]).ready();
        assert!(dev.members().iter().all(|member| runs(member) == released("larder-sidecar")));
        Self { dev, programs }
    }

    fn put(&self, sidecar: &Path) {
        let path = self.programs.path().join("larder-sidecar");
        fs::remove_file(&path).unwrap();
        std::os::unix::fs::symlink(sidecar, path).unwrap();
    }

    /// Each new member gets a client as soon as it is there, so that old and new ones serve side by side.
    fn roll_to(&self, sidecar: &Path, clients: &mut Clients) {
        self.put(sidecar);
        std::thread::scope(|scope| {
            let rollout = scope.spawn(|| self.dev.ask(&["dev", "rollout"]).unwrap());
            wait_until("the rollout", || (clients.follow(&self.dev.members()), rollout.is_finished()).1);
        });
        let members = self.dev.members();
        assert!(members.len() == 6 && members.iter().all(|member| runs(member) == *sidecar));
        clients.follow(&members);
        clients.wait_for_progress(&members);
    }
}

fn runs(member: &Member) -> PathBuf {
    fs::read_link(format!("/proc/{}/exe", member.pid)).unwrap()
}

fn database(member: &Member, number: u8) -> redis::Connection {
    connect(&format!("{}/{number}", member.redis)).unwrap()
}

/// One value of each kind, a TTL and a script, with the commands that read them and the replies.
const KINDS: [(&[&str], &[&str], &str); 5] = [
    (&["HSET", "hash", "a", "1", "b", "2"], &["HGET", "hash", "b"], "2"),
    (&["SADD", "set", "a", "b"], &["SCARD", "set"], "2"),
    (&["ZADD", "ranking", "1.5", "a", "2", "b"], &["ZSCORE", "ranking", "a"], "1.5"),
    (&["SET", "lasting", "1", "EXAT", "4102444800"], &["EXPIRETIME", "lasting"], "4102444800"),
    (
        &["EVAL", "return redis.call('SET', KEYS[1], 'x')", "1", "run"],
        &["EVAL", "return redis.call('GET', KEYS[1])", "1", "run"],
        "x",
    ),
];

#[test]
fn a_rollout_from_the_release_and_one_back_lose_nothing_and_show_no_error() {
    let postgres = Postgres::start();
    let resources = cache("sessions", "redisDatabase: 0")
        + &cache("catalog", "redisDatabase: 1, tierPolicy: store, partitions: 64")
        + &postgres.policy("write: Behind")
        + &cache("media", "redisDatabase: 2, tierPolicy: archives, partitions: 64")
        + &resource("TierPolicy", "archives", "tiers: [{objectStore: {url: 'file://media'}}]");
    let installation = Installation::start(&resources);
    let (dev, began) = (&installation.dev, now());
    let first = dev.members().remove(0);
    for number in 0..3 {
        keys::write(&mut database(&first, number), 0..10_000);
        KINDS.iter().for_each(|(write, ..)| _ = first.cli(&[&["-n", &number.to_string()], *write].concat()));
    }
    let assert_whole = |numbers: std::ops::Range<u8>| {
        let member = dev.members().remove(1);
        for number in numbers {
            keys::assert_intact(&mut database(&member, number), 0..10_000);
            for (_, read, reply) in KINDS {
                assert_eq!(member.cli(&[&["-n", &number.to_string()], read].concat()), reply, "{read:?}");
            }
        }
    };

    let mut clients = Clients::start(&dev.members(), false);
    for sidecar in [program("larder-sidecar"), released("larder-sidecar"), program("larder-sidecar")] {
        installation.roll_to(&sidecar, &mut clients);
        assert_whole(0..3);
    }
    let (staying, mut records) = (dev.members(), clients.finish(&dev.members()[0]));
    records.assert_linearizable();
    // On Kubernetes an application ends before its sidecar. Here its last call may find the connection closed.
    for error in records.errors() {
        let is_last = records.0.iter().all(|other| other.client != error.client || other.began <= error.began);
        let is_closed =
            ["reset", "end of file", "Broken pipe"].iter().any(|it| error.seen.as_ref().unwrap_err().contains(it));
        assert!(is_last && is_closed && staying.iter().all(|member| member.name != error.client), "{error:?}");
    }
    records.0.retain(|record| record.seen.is_ok());
    println!("{} calls; the longest write took {:?}", records.0.len(), records.longest_write(began, ""));

    // What the old sidecars stored is now all there is.
    (1..3).for_each(|number| assert_eq!(staying[0].cli(&["-n", &number.to_string(), "LARDER.FLUSH"]), "OK"));
    dev.replace_all(2);
    assert_whole(1..3);

    // And the old ones read what the new ones store, in a table with more indexes and in archives with terms.
    for number in 1..3 {
        keys::write(&mut database(&dev.members()[0], number), 10_000..10_100);
        assert_eq!(dev.members()[0].cli(&["-n", &number.to_string(), "LARDER.FLUSH"]), "OK");
    }
    installation.put(&released("larder-sidecar"));
    dev.replace_all(2);
    (1..3).for_each(|number| keys::assert_intact(&mut database(&dev.members()[0], number), 9_900..10_100));
}

#[test]
fn old_and_new_members_fail_over_to_each_other() {
    let installation = Installation::start(&cache("sessions", "redisDatabase: 0"));
    let dev = &installation.dev;
    keys::write(&mut dev.members()[0].connect(), 0..10_000);
    installation.put(&program("larder-sidecar"));
    for zone in ["a", "b"] {
        dev.ask(&["dev", "scale", "9"]).unwrap();
        let (lost, others): (Vec<_>, Vec<_>) = dev.members().into_iter().partition(|member| member.zone == zone);
        assert!(others.iter().any(|member| runs(member) != runs(&others[0])));
        let mut clients = Clients::start(&others, false);
        lost.iter().for_each(|member| member.signal(Signal::STOP));
        clients.wait_for_progress(&others);
        lost.iter().for_each(|member| member.signal(Signal::KILL));
        dev.wait_healed(6);
        clients.finish(&others[0]).assert_flawless();
        keys::assert_intact(&mut others[1].connect(), 0..10_000);
        redis::cmd("DEL")
            .arg(Vec::from_iter((0..64).map(|key| format!("register:{key}"))))
            .exec(&mut others[0].connect())
            .unwrap();
    }
}

#[test]
fn new_kinds_wait_for_the_end_of_the_rollout_and_a_rollback_cannot_lose_them() {
    let installation = Installation::start(&cache("sessions", "redisDatabase: 0"));
    let (dev, new) = (&installation.dev, program("larder-sidecar"));
    let to = |is_new: bool| {
        Raw::connect(&dev.members().iter().find(|member| (runs(member) == new) == is_new).unwrap().redis)
    };
    let fields = |range: std::ops::Range<usize>| range.map(|number| kinds::adding("hash", "grown", number));
    kinds::send_all(&mut to(false), fields(0..500));
    installation.put(&new);
    dev.ask(&["dev", "scale", "8"]).unwrap();
    kinds::send_all(&mut to(true), fields(500..1000));
    assert_eq!(to(false).say("HLEN grown"), ":1000");
    assert!(to(true).say("RPUSH list a").contains("finish the rollout"));

    dev.ask(&["dev", "rollout"]).unwrap();
    wait_until("lists to be taken", || to(true).say("RPUSH list a") == ":1");
    kinds::send_all(&mut to(true), fields(1000..1500));
    kinds::write(&mut to(true), "new:", 1000);
    let expected = kinds::read(&mut to(true), "new:");

    installation.put(&released("larder-sidecar"));
    let scaling = std::thread::scope(|scope| {
        let scaling = scope.spawn(|| dev.ask(&["dev", "scale", "9"]));
        dev.wait_warning("holds no copies");
        scaling.join().unwrap()
    });
    scaling.unwrap();
    assert_eq!(to(false).say("HLEN grown"), ":1500");
    assert_eq!(to(false).say("HSET grown one more"), ":1");
    dev.members()[0].signal(Signal::KILL);
    wait_until("the member to be gone", || dev.members().len() == 8);
    kinds::assert_same(&mut to(true), "new:", &expected);
}

/// Returns the server's processes in which commits of `member` wait, in front of the fences.
fn hold_back(postgres: &Postgres, member: &Member) -> String {
    postgres.sql("UPDATE gate SET state = 'shut'");
    (1..=60).for_each(|id| _ = member.say(&format!("HSET {id} name stale")));
    let is_own = |port: &str| member.local_ports().contains(&port.parse().unwrap());
    wait_for("its commit to reach the server", || {
        let waiting = postgres.sql("SELECT client_port, pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
        let own = waiting.lines().filter_map(|line| line.split_once('|')).filter(|(port, _)| is_own(port));
        Some(Vec::from_iter(own.map(|(_, pid)| format!("({pid})"))).join(",")).filter(|pids| !pids.is_empty())
    })
}

#[test]
fn an_old_primary_that_thaws_in_mid_commit_is_held_back_by_the_fences_of_new_ones() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE items (id int PRIMARY KEY, name text)");
    let policy =
        postgres.policy("write: Behind, maxDelay: 2s").replace("items", "items, mapping: {key: id, columns: [name]}");
    let installation = Installation::start(&(cache("stock", "tierPolicy: store, partitions: 64") + &policy));
    let (dev, old) = (&installation.dev, installation.dev.members());
    let write = |member: &Member, name: &str| {
        (1..=60).for_each(|id| _ = member.say(&format!("HSET {id} name {name}")));
        wait_until("the flush", || member.say("LARDER.FLUSH") == "OK");
    };
    write(&old[0], "first");
    postgres.sql(
        "CREATE TABLE gate (state text); INSERT INTO gate VALUES ('open'); CREATE TABLE held (pid int);
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE (SELECT state = 'shut' OR (state = 'ajar' AND pg_backend_pid() IN (TABLE held)) FROM gate)
             LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NULL; END $$;
         CREATE TRIGGER hold BEFORE INSERT ON larder_fences EXECUTE FUNCTION hold()",
    );
    installation.put(&program("larder-sidecar"));
    dev.ask(&["dev", "scale", "9"]).unwrap();
    let backends = hold_back(&postgres, &old[0]);
    old[0].signal(Signal::STOP);
    postgres.sql(&format!("INSERT INTO held VALUES {backends}; UPDATE gate SET state = 'ajar'"));
    // So that it is new sidecars that succeed it.
    for member in &old[1..] {
        member.signal(Signal::TERM);
    }
    wait_until("the other old members to leave", || dev.members().len() == 4);
    write(&dev.members()[3], "newer");
    old[0].signal(Signal::CONT);
    postgres.sql("UPDATE gate SET state = 'open'");
    let busy = "SELECT count(*) FROM pg_stat_activity WHERE pid IN (TABLE held) AND state <> 'idle'";
    wait_until("the late commit to end", || postgres.sql(busy) == "0");
    assert_eq!(postgres.sql("SELECT DISTINCT name FROM items"), "newer");
}

#[test]
fn a_frozen_old_member_that_shares_no_partition_is_still_found_out() {
    let installation = Installation::start(&cache("sessions", "copies: 1"));
    let members = installation.dev.members();
    members.iter().for_each(|member| keys::write(&mut member.connect(), 0..1000));
    members[0].signal(Signal::STOP);
    wait_until("its partitions to start over", || {
        let status = installation.dev.json(&["status"]);
        let is_down = |member: &serde_json::Value| member["state"] == "down";
        status["members"].as_array().unwrap().iter().any(is_down) && status["caches"][0]["copiesInSync"] == 1024
    });
    keys::write(&mut members[1].connect(), 0..1000);
}

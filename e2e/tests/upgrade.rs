//! From the last release to this tree, with processes: this tree's coordinator first, then its sidecars.
//! `make upgrade` runs these.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use larder_e2e::{
    dev::{Dev, Member, cache, connect, installed_with, larder, released, resource},
    keys, kinds, program,
    resp::Raw,
    servers::Postgres,
    wait_for, wait_until,
    workload::{Clients, now},
};
use larder_placement::{Protocol, stored};
use rustix::process::Signal;
use tempfile::TempDir;

/// This tree's `larder dev`, in a folder in which the sidecar can be replaced.
struct Installation {
    dev: Dev,
    programs: TempDir,
}

impl Installation {
    fn start(resources: &str) -> Self {
        let programs = installed_with(&released("larder-sidecar"));
        let larder = programs.path().join("larder");
        let dev = Dev::spawn_with(Command::new(larder), Arc::new(TempDir::new().unwrap()), resources, &[]).ready();
        assert!(dev.members().iter().all(|member| runs(member) == released("larder-sidecar")));
        Self { dev, programs }
    }

    fn put(&self, sidecar: &Path) {
        let path = self.programs.path().join("larder-sidecar");
        fs::remove_file(&path).unwrap();
        std::os::unix::fs::symlink(sidecar, path).unwrap();
    }

    fn protocol(&self) -> Protocol {
        stored::decode(&fs::read(self.dev.path("state/map")).unwrap()).unwrap().protocol
    }

    /// Adds three members of this tree to the six of the release, and returns one of each.
    fn mix(&self) -> [Member; 2] {
        self.put(&program("larder-sidecar"));
        self.dev.ask(&["dev", "scale", "9"]).unwrap();
        assert_eq!(self.protocol(), Protocol::V2);
        let members = self.dev.members();
        let find = |sidecar: PathBuf| members.iter().find(|member| runs(member) == sidecar).unwrap().clone();
        [released("larder-sidecar"), program("larder-sidecar")].map(find)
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

fn raw(member: &Member, database: u8) -> Raw {
    let mut raw = Raw::connect(&member.redis);
    assert_eq!(raw.say(&format!("SELECT {database}")), "+OK");
    raw
}

/// Values of every kind that are packed into their item, that are trees, and that are sent and stored in pieces.
const SIZES: [(&str, usize); 3] = [("small:", 10), ("medium:", 1000), ("large:", 20_000)];

/// What else a cache can hold: a command, one that reads its effect, and the reply.
const OTHERS: [(&str, &str, &str); 7] = [
    ("SET lasting 1 EXAT 4102444800", "EXPIRETIME lasting", ":4102444800"),
    ("HSET fields a 1", "HGET fields a", "'1'"),
    ("HEXPIREAT fields 4102444800 FIELDS 1 a", "HEXPIRETIME fields FIELDS 1 a", "*1 :4102444800"),
    ("PFADD sketch a b c", "PFCOUNT sketch", ":3"),
    ("GEOADD places 13.4 52.5 berlin", "GEOSEARCH places FROMLONLAT 13 52 BYRADIUS 99 km", "*1 'berlin'"),
    ("LARDER.SET tagged 1 TAGS books/fiction", "LARDER.TAGS tagged", "*1 'books/fiction'"),
    ("LARDER.CREATEREGION tenant", "LARDER.CREATEREGION tenant", ":0"),
];

const LIBRARY: &str = "#!lua name=library\nredis.register_function('answer', function() return 42 end)";

#[test]
fn rollout_loses_nothing_and_shows_no_error() {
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
        let mut connection = raw(&first, number);
        for (prefix, elements) in SIZES {
            kinds::write(&mut connection, prefix, elements);
        }
        kinds::send_all(&mut connection, OTHERS.map(|(write, ..)| write.to_owned()));
    }
    let expected = SIZES.map(|(prefix, _)| kinds::read(&mut raw(&first, 0), prefix));
    let script = first.cli(&["SCRIPT", "LOAD", "return 41"]);
    assert_eq!(first.cli(&["FUNCTION", "LOAD", LIBRARY]), "library");
    let assert_whole = |numbers: std::ops::Range<u8>| {
        let member = dev.members().remove(1);
        for number in numbers {
            keys::assert_intact(&mut database(&member, number), 0..10_000);
            let mut connection = raw(&member, number);
            for ((prefix, _), expected) in SIZES.iter().zip(&expected) {
                kinds::assert_same(&mut connection, prefix, expected);
            }
            for (_, read, reply) in OTHERS {
                assert_eq!(connection.say(read), reply, "{read} in database {number}");
            }
        }
    };

    assert_eq!(installation.protocol(), Protocol::V2);
    let mut clients = Clients::start(&dev.members(), false);
    installation.roll_to(&program("larder-sidecar"), &mut clients);
    wait_until("the protocol to rise", || installation.protocol() == Protocol::V3);
    assert_whole(0..3);
    for member in dev.members() {
        assert_eq!([member.say(&format!("EVALSHA {script} 0")), member.say("FCALL answer 0")], ["41", "42"]);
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

/// With 64 partitions, each member's requests go to primaries of both releases.
#[test]
fn old_and_new_members_serve_each_other() {
    let postgres = Postgres::start();
    let resources = cache("catalog", "tierPolicy: store, partitions: 64")
        + &postgres.policy("write: Behind, classes: [{keyPrefix: 'junk:', write: Never}]")
        + &cache("sessions", "redisDatabase: 1, partitions: 64");
    let installation = Installation::start(&resources);
    let [old, new] = installation.mix();
    for (writer, reader, name) in [(&old, &new, "old"), (&new, &old, "new")] {
        let mut connection = raw(writer, 1);
        kinds::write(&mut connection, name, 10_000);
        kinds::assert_same(&mut raw(reader, 1), name, &kinds::read(&mut connection, name));
        for number in 0..40 {
            // The script leaves the partition of the key that it names.
            let script = "return redis.call('incr', KEYS[1]) + redis.call('incr', KEYS[1] .. ':other')";
            assert_eq!(connection.ask(&["EVAL", script, "1", &format!("{name}:{number}")]).to_string(), ":2");
            assert_eq!(connection.say(&format!("LARDER.CREATEREGION {name}-{number}")), ":1");
            assert_eq!(writer.say(&format!("SET junk:{name}:{number} 1")), "OK");
        }
    }
    for member in [&old, &new] {
        assert_eq!(raw(member, 1).ask(&["LARDER.SCANREGIONS", "0", "COUNT", "1000"]).1[1].0, "*80");
        assert_eq!(member.say("DBSIZE"), "80", "unstored items are counted");
    }
}

#[test]
fn the_table_is_migrated_while_both_releases_write() {
    let postgres = Postgres::start();
    let resources = cache("catalog", "tierPolicy: store, partitions: 64") + &postgres.policy("write: Through");
    let installation = Installation::start(&resources);
    let (dev, old) = (&installation.dev, installation.dev.members());
    let generated = "SELECT count(*) FROM pg_attribute WHERE attrelid = 'items'::regclass AND attgenerated <> ''";
    keys::write(&mut old[0].connect(), 0..1000);
    assert_eq!(postgres.sql(generated), "1");

    let mut clients = Clients::start(&old, false);
    installation.mix();
    wait_until("the migration", || postgres.sql(generated) == "0");
    clients.follow(&dev.members());
    clients.wait_for_progress(&dev.members());
    keys::write(&mut old[0].connect(), 500..2000);
    clients.finish(&old[0]).assert_flawless();
    for sidecar in [released("larder-sidecar"), program("larder-sidecar")] {
        assert!(dev.members().iter().any(|it| runs(it) == sidecar && it.metric("larder_store_commits_total") > 0.0));
    }
    dev.replace_all(2);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..2000);
}

/// An old member would list the keys of a built-in database as its host's, and flush them.
#[test]
fn built_in_databases_open_after_the_last_old_member() {
    let installation = Installation::start(&cache("sessions", "partitions: 64"));
    let dev = &installation.dev;
    let [old, new] = installation.mix();
    assert_eq!(old.say("SET owner zero"), "OK");
    let mut early = raw(&new, 1);
    for command in ["SET owner one", "FLUSHDB"] {
        assert!(early.say(command).contains("finish the rollout"), "{command}");
    }

    dev.ask(&["dev", "rollout"]).unwrap();
    let member = &dev.members()[0];
    wait_until("database 1 to open", || raw(member, 1).say("SET owner one NX") == "+OK");
    assert_eq!([0, 1].map(|number| raw(member, number).say("GET owner")), ["'zero'", "'one'"]);
}

#[test]
fn rows_and_refusals_cross_between_releases() {
    let postgres = Postgres::start();
    postgres.sql(
        "CREATE TABLE items (id int PRIMARY KEY, name text CHECK (name <> 'bad'));
         INSERT INTO items SELECT id, 'first' FROM generate_series(1, 60) AS id",
    );
    let tier = "items, follow: true, mapping: {key: id, columns: [name]}";
    let policy = postgres.policy("write: Behind").replace("items", tier);
    let installation = Installation::start(&(cache("stock", "tierPolicy: store, partitions: 64") + &policy));
    let dev = &installation.dev;
    postgres.sql(&larder_e2e::run(larder().args(["trigger", "-f"]).arg(dev.path("resources.yaml"))).unwrap());
    let write_bad = |member: &Member, ids: std::ops::Range<u8>| {
        kinds::send_all(&mut raw(member, 0), ids.map(|id| format!("HSET {id} name bad")));
    };
    let assert_told = |member: &Member, count: usize| {
        let said = member.say("LARDER.FLUSH");
        assert!(said.contains(&format!("refused {count} acknowledged changes")), "{}: {said}", member.name);
    };
    let assert_followed = |name: &str| {
        postgres.sql(&format!("UPDATE items SET name = '{name}'"));
        for member in dev.members() {
            let mut connection = raw(&member, 0);
            let expected = format!("'{name}'");
            wait_until("the rows to show", || {
                (1..=60).all(|id| connection.say(&format!("HGET {id} name")) == expected)
            });
        }
    };
    write_bad(&dev.members()[0], 100..140);
    assert_told(&dev.members()[0], 40);
    assert_followed("second");

    let [_, new] = installation.mix();
    assert_followed("third");
    write_bad(&new, 140..180);
    assert_told(&new, 80);
    assert_told(&dev.members()[1], 80);

    // Only snapshots from old members can have brought the first refusals here.
    dev.ask(&["dev", "rollout"]).unwrap();
    assert_told(&dev.members()[0], 80);
    assert_followed("fourth");
}

#[test]
fn old_sidecar_stays_out_once_the_protocol_has_risen() {
    let installation = Installation::start(&cache("sessions", "partitions: 64"));
    let dev = &installation.dev;
    keys::write(&mut dev.members()[0].connect(), 0..1000);
    installation.put(&program("larder-sidecar"));
    dev.ask(&["dev", "rollout"]).unwrap();
    wait_until("the protocol to rise", || installation.protocol() == Protocol::V3);

    installation.put(&released("larder-sidecar"));
    // The command waits for the seventh member, in vain.
    let mut scaling = larder().args(["dev", "scale", "7", "--state-dir"]).arg(dev.path("state")).spawn().unwrap();
    let is_old =
        |member: &Member| fs::read_link(format!("/proc/{}/exe", member.pid)).ok() == Some(released("larder-sidecar"));
    let late = wait_for("the old sidecar", || dev.members().into_iter().find(is_old));
    let mut members = dev.members();
    members.retain(|member| member.name != late.name);
    // The map that follows this loss is made after the old sidecar has been heard.
    wait_until("the old sidecar to have a map", || late.metric("larder_map_epoch") > 0.0);
    let before = late.metric("larder_map_epoch");
    members[0].signal(Signal::KILL);
    wait_until("a later map", || late.metric("larder_map_epoch") > before);
    let map = stored::decode(&fs::read(dev.path("state/map")).unwrap()).unwrap();
    assert!(map.protocol == Protocol::V3 && map.members.iter().all(|member| member.name != late.name));
    keys::assert_intact(&mut members[1].connect(), 0..1000);
    scaling.kill().unwrap();
    scaling.wait().unwrap();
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

//! A cache that follows its table.

use std::time::{Duration, Instant};

use larder_e2e::{
    dev::{Dev, Member, larder, secret},
    run,
    servers::{PgBouncer, Postgres},
    wait_for, wait_until,
};
use rustix::process::Signal;

use super::{ITEMS, db, on_table, send_all, shop, total};

const LISTENER: &str = "FROM pg_stat_activity WHERE application_name = 'larder' AND query LIKE '%pg_partition_tree%'";
const PROMISE: Duration = Duration::from_secs(1);

fn followed(tier: &str, spec: &str) -> String {
    on_table(0, &format!("{tier}, follow: true"), spec)
}

fn install(postgres: &Postgres, dev: &Dev) {
    postgres.sql(&run(larder().args(["trigger", "-f"]).arg(dev.path("resources.yaml"))).unwrap());
}

fn loads(dev: &Dev) -> f64 {
    total(dev, r#"larder_store_items_total{action="load""#)
}

/// Waits until the read is served from memory at every member.
fn warm(dev: &Dev, read: &str) {
    wait_until("the row to be cached", || {
        let before = loads(dev);
        dev.members().iter().for_each(|member| _ = member.say(read));
        loads(dev) == before
    });
}

/// Call it right after a change. A slow machine cannot fail this: only a read that began too late may not be stale.
#[track_caller]
fn assert_shows(members: &[Member], read: &str, reply: &str) {
    let changed_at = Instant::now();
    wait_until("the change to show", || {
        members.iter().all(|member| {
            let (age, said) = (changed_at.elapsed(), member.say(read));
            assert!(said == reply || age < PROMISE, "{} says {said:?} to {read} after {age:?}", member.name);
            said == reply
        })
    });
}

#[test]
fn every_kind_of_change_shows_within_a_second_and_other_rows_stay_cached() {
    let postgres = shop();
    let dev = Dev::start(&(followed(ITEMS, "write: Behind, maxDelay: 1h") + &db(&postgres.url())), &[]);
    let members = dev.members();
    dev.wait_warning("run the SQL that `larder trigger` prints");
    assert_eq!(members[0].say("HGET 1 name"), "old");
    postgres.sql("UPDATE items SET name = 'unheard' WHERE id = 1");
    assert_shows(&members, "HGET 1 name", "unheard");
    // A script sees what it has written itself, though no row is trusted.
    let script = "redis.call('HSET', KEYS[1], 'stock', 1) return redis.call('HINCRBY', KEYS[1], 'stock', 1)";
    assert_eq!(members[0].cli(&["EVAL", script, "1", "900"]), "2");

    install(&postgres, &dev);
    install(&postgres, &dev);
    wait_until("the warning to go", || dev.warnings().is_empty());
    assert_eq!(members[0].say("HSET 5 stock 5"), "0");
    for (change, read, reply) in [
        ("UPDATE items SET name = 'new' WHERE id = 1", "HGET 1 name", "new"),
        ("DELETE FROM items WHERE id = 2", "EXISTS 2", "0"),
        ("INSERT INTO items VALUES (200, 'added')", "EXISTS 200", "1"),
        ("UPDATE items SET id = 300 WHERE id = 3", "EXISTS 3", "0"),
        ("UPDATE items SET name = 'both' WHERE id = 5", "HMGET 5 name stock", "both 5"),
        ("SET session_replication_role = replica; UPDATE items SET stock = 6 WHERE id = 6", "HGET 6 stock", "6"),
        ("INSERT INTO items SELECT generate_series(1000, 30000); UPDATE items SET stock = 7", "HGET 7 stock", "7"),
        ("ALTER TABLE items ALTER stock TYPE bigint USING stock + 1", "HGET 7 stock", "8"),
        (
            "ALTER TABLE items DISABLE TRIGGER USER; UPDATE items SET stock = 9; ALTER TABLE items ENABLE TRIGGER USER",
            "HGET 7 stock",
            "9",
        ),
        ("TRUNCATE items", "EXISTS 7", "0"),
    ] {
        warm(&dev, read);
        postgres.sql(change);
        assert_shows(&members, read, reply);
    }
    assert_eq!(
        [members[0].say("LARDER.FLUSH"), postgres.sql("SELECT id, stock FROM items ORDER BY id")],
        ["OK", "5|5\n900|2"]
    );
    wait_until("a change to leave the other row alone", || {
        warm(&dev, "EXISTS 5 900");
        let (before, stock) =
            (loads(&dev), postgres.sql("UPDATE items SET stock = stock + 1 WHERE id = 5 RETURNING stock"));
        assert_shows(&members, "HGET 5 stock", &stock);
        members[0].say("EXISTS 900") == "1" && loads(&dev) == before + 1.0
    });
}

#[test]
fn nothing_stale_is_served_when_the_listener_breaks_hangs_dies_or_is_replaced() {
    let postgres = shop();
    let dev = Dev::start(&(followed(ITEMS, "") + &db(&postgres.url())), &[]);
    install(&postgres, &dev);
    let change = |members: &[Member], name: &str| {
        postgres.sql(&format!("UPDATE items SET name = '{name}'"));
        (1..=5).for_each(|id| assert_shows(members, &format!("HGET {id} name"), name));
    };
    let listener = || {
        warm(&dev, "EXISTS 1 2 3 4 5");
        wait_for("one listener", || {
            let found = postgres.sql(&format!("SELECT pid, client_port {LISTENER}"));
            let (pid, port) = found.split_once('|')?;
            let (pid, port) = (pid.parse().ok()?, port.parse().ok()?);
            let member = dev.members().into_iter().find(|member| member.local_ports().contains(&port))?;
            Some((rustix::process::Pid::from_raw(pid)?, member))
        })
    };
    let signal = |pid, signal| rustix::process::kill_process(pid, signal).unwrap();

    signal(listener().0, Signal::TERM);
    change(&dev.members(), "broken");
    let (backend, _) = listener();
    signal(backend, Signal::STOP);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| change(&dev.members(), "hanging")));
    signal(backend, Signal::CONT);
    outcome.unwrap();

    let (_, frozen) = listener();
    let others = Vec::from_iter(dev.members().into_iter().filter(|member| member.pid != frozen.pid));
    frozen.signal(Signal::STOP);
    change(&others, "frozen");
    frozen.signal(Signal::KILL);
    dev.wait_healed(5);
    listener();
    change(&others, "taken-over");
    dev.ask(&["dev", "rollout"]).unwrap();
    listener();
    change(&dev.members(), "rolled");
}

#[test]
fn a_load_that_races_a_change_does_not_bring_the_old_row_back() {
    let postgres = shop();
    // A load reads its snapshot, and then waits for as long as the gate is held.
    postgres.sql(
        "CREATE ROLE app LOGIN; GRANT SELECT ON items TO app; ALTER TABLE items ENABLE ROW LEVEL SECURITY;
         CREATE POLICY gate ON items USING ((SELECT pg_advisory_xact_lock_shared(1)) IS NOT NULL)",
    );
    let dev = Dev::start(&(followed(ITEMS, "") + &db(&postgres.url().replace("shop:", "app:"))), &[]);
    install(&postgres, &dev);
    let members = dev.members();
    warm(&dev, "EXISTS 2");
    let gate = postgres.hold("SELECT pg_advisory_xact_lock(1)");
    std::thread::scope(|scope| {
        let early = scope.spawn(|| members[0].say("HGET 1 name"));
        wait_until("the load to wait", || postgres.sql("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1");
        postgres.sql("UPDATE items SET name = 'new' WHERE id = 1");
        let changed_at = Instant::now();
        wait_until("the promise to be due", || changed_at.elapsed() > PROMISE);
        let late = scope.spawn(|| members[1].say("HGET 1 name"));
        wait_until("the second read to wait", || total(&dev, "larder_load_waiters") == 2.0);
        drop(gate);
        assert_eq!([early.join().unwrap(), late.join().unwrap()], ["old", "new"]);
    });
    members.iter().for_each(|member| assert_eq!(member.say("HGET 1 name"), "new"));
}

#[test]
fn increments_are_not_lost_while_another_program_changes_the_same_rows() {
    let postgres = shop();
    let dev = Dev::start(&(followed(ITEMS, "write: Behind, maxDelay: 20ms") + &db(&postgres.url())), &[]);
    let members = dev.members();
    std::thread::scope(|scope| {
        let count = |member: &Member| {
            let mut connection = member.connect();
            (0..50).for_each(|_| send_all(&mut connection, (1..=3).map(|id| format!("HINCRBY {id} stock 1"))));
        };
        // First with no row trusted, and then with the trigger.
        members
            .iter()
            .map(|member| scope.spawn(move || count(member)))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|it| it.join().unwrap());
        install(&postgres, &dev);
        warm(&dev, "EXISTS 50");
        let counters = Vec::from_iter(members.iter().map(|member| scope.spawn(move || count(member))));
        while !counters.iter().all(|counter| counter.is_finished()) {
            postgres.sql("UPDATE items SET name = md5(name) WHERE id <= 3");
        }
    });
    assert_eq!(
        [members[0].say("LARDER.FLUSH"), postgres.sql("SELECT DISTINCT stock FROM items WHERE id <= 3")],
        ["OK", "700"]
    );
    assert_shows(&members, "HGET 1 name", &postgres.sql("SELECT name FROM items WHERE id = 1"));
}

#[test]
fn behind_pgbouncer_status_asks_for_a_direct_url_and_keys_of_any_type_are_heard() {
    let postgres = Postgres::start();
    postgres.sql(
        r"ALTER DATABASE postgres SET timezone = 0; CREATE SCHEMA log;
          CREATE TABLE log.events (at timestamptz, tag bytea, name text, PRIMARY KEY (at, tag));
          INSERT INTO log.events VALUES ('2026-01-31 12:00Z', 'a:b', 'old')",
    );
    let pooler = PgBouncer::start(&postgres);
    let cache = followed("schema: log, table: events, mapping: {keys: [at, tag], columns: [name]}", "");
    let dev = Dev::start(&(cache.clone() + &db(&pooler.url())), &[]);
    install(&postgres, &dev);
    dev.wait_warning("give the Secret a listenUrl");
    dev.edit(&(cache + &secret("db", &[("url", &pooler.url()), ("listenUrl", &postgres.url())])));
    let name = || dev.members()[0].cli(&["HGET", r"2026-01-31 12\:00\:00+00:a\:b", "name"]);
    wait_until("the row to be cached", || {
        let before = loads(&dev);
        name() == "old" && loads(&dev) == before
    });
    postgres.sql("SET timezone = 9; SET datestyle = 'German'; UPDATE log.events SET name = 'new'");
    wait_until("the change to show", || name() == "new");
    postgres.sql("ALTER TABLE log.events RENAME tag TO label; UPDATE log.events SET name = 'still writable'");
}

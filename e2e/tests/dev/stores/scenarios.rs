//! Faults that users of similar systems have met.

use std::sync::Barrier;

use larder_e2e::{
    dev::http,
    dev::{Dev, resource},
    keys,
    servers::Postgres,
    wait_for, wait_until,
};
use redis::TypedCommands;
use rustix::process::Signal;

use super::{catalog, mapped::mapped, total};

const STORED: &str = "SELECT count(value) FROM items";

#[test]
fn stopping_every_member_stores_what_was_waiting_or_says_how_much_is_left() {
    let mut postgres = Postgres::start();
    let resources = catalog(&postgres.policy("maxDelay: 60s"));
    let mut dev = Dev::start(&resources, &[]);
    keys::write(&mut dev.members()[0].connect(), 0..10_000);
    assert!(total(&dev, "larder_dirty_items") > 0.0 && dev.interrupt().success());
    assert_eq!(postgres.sql(STORED), "10000");

    let dev = Dev::spawn(dev.folder.clone(), &resources, &["--members", "1"]).ready();
    postgres.stop();
    keys::write(&mut dev.members()[0].connect(), 0..123);
    let log = dev.path(&format!("state/logs/{}.log", dev.members()[0].name));
    dev.signal(Signal::INT);
    wait_until("the count to be logged", || std::fs::read_to_string(&log).unwrap().contains("unstored=123"));
}

#[test]
fn writes_made_while_the_store_is_down_arrive_though_their_primary_dies() {
    let mut postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("")), &[]);
    postgres.stop();
    keys::write(&mut dev.members()[0].connect(), 0..2000);
    wait_until("the store to show as down", || dev.members()[1].metric("larder_store_up") == 0.0);
    assert!(total(&dev, "larder_store_backlog_items") == 2000.0 && total(&dev, "larder_store_backlog_age") > 0.0);
    dev.members()[1].signal(Signal::KILL);
    postgres.resume();
    wait_until("every write to arrive", || postgres.try_sql(STORED).as_deref() == Ok("2000"));

    let charted = [
        include_str!("../../../../charts/larder/files/alerts.yaml"),
        include_str!("../../../../charts/larder/files/dashboard.json"),
    ];
    let (charted, exported) = (charted.concat(), http(&dev.members()[0].admin, "GET /metrics HTTP/1.1", b"").1);
    let names =
        charted.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|it| it.starts_with("larder_store_"));
    assert!(names.inspect(|name| assert!(exported.contains(&format!("\n{name}{{")), "{name}")).count() >= 3);
}

#[test]
fn a_primary_that_thaws_in_mid_commit_makes_no_row_go_down() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("maxDelay: 10ms")), &[]);
    let (frozen, mut connection) = (dev.members().remove(1), dev.members()[0].connect());
    let mut write = |number: u32| (0..200).for_each(|key| connection.set(key, number).unwrap());
    let settled = |number: u32| {
        let rows = format!("SELECT count(*) FROM items WHERE value = '{number}'");
        wait_until("the rows to follow", || postgres.try_sql(&rows).as_deref() == Ok("200"));
    };
    write(1);
    settled(1);
    // While the gate is shut, a commit that has reached the server waits before it touches any row.
    postgres.sql(
        "CREATE TABLE falls (key bytea); CREATE TABLE gate (state text); INSERT INTO gate VALUES ('shut');
         CREATE TABLE held (pid int);
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE (SELECT state = 'shut' OR (state = 'ajar' AND pg_backend_pid() IN (TABLE held)) FROM gate)
             LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NULL; END $$;
         CREATE TRIGGER hold BEFORE INSERT ON items EXECUTE FUNCTION hold();
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO falls VALUES (NEW.key); RETURN NULL; END $$;
         CREATE TRIGGER note AFTER UPDATE ON items FOR EACH ROW WHEN (NEW.value < OLD.value) EXECUTE FUNCTION note()",
    );
    write(2);
    let port = |port: &str| frozen.local_ports().contains(&port.parse().unwrap());
    let backends = wait_for("its commit to reach the server", || {
        let waiting = postgres.sql("SELECT client_port, pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
        let own = waiting.lines().filter_map(|line| line.split_once('|')).filter(|(client, _)| port(client));
        Some(Vec::from_iter(own.map(|(_, pid)| format!("({pid})"))).join(",")).filter(|pids| !pids.is_empty())
    });
    frozen.signal(Signal::STOP);
    postgres.sql(&format!("INSERT INTO held VALUES {backends}; UPDATE gate SET state = 'ajar'"));
    write(3);
    settled(3);
    postgres.sql("UPDATE gate SET state = 'open'");
    frozen.signal(Signal::CONT);
    wait_until("the late commit to end", || {
        postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'INSERT%'") == "0"
    });
    write(4);
    settled(4);
    assert_eq!(postgres.sql("SELECT count(*) FROM falls"), "0");
}

#[test]
fn a_delete_that_is_not_yet_stored_hides_the_row_from_new_members() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("maxDelay: 1h")), &["--members", "3"]);
    let mut connection = dev.members()[0].connect();
    keys::write(&mut connection, 0..100);
    assert_eq!((dev.members()[1].cli(&["LARDER.FLUSH"]), postgres.sql(STORED)), ("OK".into(), "100".into()));
    assert_eq!(connection.del(Vec::from_iter((0..100).map(keys::name))).unwrap(), 100);
    dev.ask(&["dev", "scale", "6"]).unwrap();
    assert_eq!(postgres.sql(STORED), "100");
    let mut connection = dev.members()[5].connect();
    for key in (0..100).map(keys::name) {
        assert_eq!((connection.get(&key).unwrap(), connection.exists(&key).unwrap()), (None, false));
        assert!(connection.set_nx(&key, "new").unwrap());
    }
}

#[test]
fn one_write_that_breaks_a_constraint_is_reported_and_blocks_nothing() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE stock (sku text PRIMARY KEY, count int CHECK (count >= 0))");
    let dev = Dev::start(&catalog(&mapped(&postgres, "stock", "key: sku, columns: [count]", "write: Behind")), &[]);
    let mut pipeline = redis::pipe();
    (0..1000).for_each(|sku| _ = pipeline.hset(sku, "count", if sku == 500 { -1 } else { sku }));
    pipeline.exec(&mut dev.members()[0].connect()).unwrap();
    assert!(dev.members()[0].say("LARDER.FLUSH").contains("refused 1 acknowledged changes"));
    assert_eq!(postgres.sql("SELECT count(*) FROM stock WHERE sku = count::text"), "999");
    assert_eq!(total(&dev, r#"larder_store_items_total{action="commit",result="rejected"}"#), 1.0);
    assert!(dev.logs().contains(r#"key="500" reason="new row for relation \"stock\" violates check constraint"#));
    assert_eq!(dev.members()[0].cli(&["EXISTS", "500"]), "0");
}

#[test]
fn with_the_store_down_writers_are_refused_before_memory_runs_out_and_nothing_is_lost() {
    let mut postgres = Postgres::start();
    let dev = Dev::start(
        &(resource("CacheCluster", "shop", "memory: 64Mi") + &catalog(&postgres.policy(""))),
        &["--members", "3"],
    );
    postgres.stop();
    let (mut connection, value, mut acknowledged) = (dev.members()[0].connect(), vec![b'v'; 50_000], 0);
    for key in 0..3 * (64 << 20) / value.len() {
        match connection.set(key, &value) {
            Ok(()) => acknowledged += 1,
            Err(error) => assert_eq!(error.code(), Some("OOM"), "{error}"),
        }
    }
    assert!((100..2000).contains(&acknowledged), "{acknowledged}");
    assert!(dev.members().iter().all(|member| member.memory("VmHWM") < 64 << 20));
    postgres.resume();
    wait_until("every write to arrive", || postgres.try_sql(STORED) == Ok(acknowledged.to_string()));
    wait_until("writes to be taken again", || connection.set("more", &value).is_ok());
}

#[test]
fn a_crowd_of_readers_makes_one_query_and_an_error_is_no_miss() {
    let postgres = Postgres::start();
    // Each query counts itself, and then waits until the test has the whole crowd behind it.
    postgres.sql(
        "CREATE SEQUENCE queries; CREATE TABLE gate (state text); INSERT INTO gate VALUES ('shut');
         CREATE FUNCTION slow() RETURNS TABLE (sku text, name text) LANGUAGE plpgsql AS $$ BEGIN
             PERFORM nextval('queries');
             WHILE (SELECT state = 'shut' FROM gate) LOOP PERFORM pg_sleep(0.02); END LOOP;
             IF (SELECT state = 'broken' FROM gate) THEN RAISE 'out of order'; END IF;
             RETURN QUERY VALUES ('cold', 'kettle'), ('unlucky', 'pot'); END $$;
         CREATE VIEW products AS SELECT * FROM slow()",
    );
    let dev = Dev::start(&catalog(&mapped(&postgres, "products", "key: sku, columns: [name]", "")), &[]);
    let members = dev.members();
    let mut connections: Vec<_> = members.iter().cycle().take(500).map(|member| member.connect()).collect();
    let rounds = [
        ("cold", "open", "Ok(Some(\"kettle\"))"),
        ("absent", "open", "Ok(None)"),
        ("unlucky", "broken", "out of order"),
    ];
    for (queries, (key, state, outcome)) in (1..).zip(rounds) {
        postgres.sql("UPDATE gate SET state = 'shut'");
        let ready = Barrier::new(connections.len());
        std::thread::scope(|scope| {
            for connection in &mut connections {
                scope.spawn(|| {
                    ready.wait();
                    let said = format!("{:?}", connection.hget(key, "name").map_err(|error| error.to_string()));
                    assert!(said.contains(outcome), "{said}");
                });
            }

            wait_until("the crowd to reach the primary", || total(&dev, "larder_load_waiters") == 500.0);
            postgres.sql(&format!("UPDATE gate SET state = '{state}'"));
        });
        assert_eq!(postgres.sql("SELECT last_value FROM queries"), queries.to_string(), "{key}");
    }
    postgres.sql("UPDATE gate SET state = 'open'");
    assert_eq!(connections[0].hget("unlucky", "name").unwrap().unwrap(), "pot");
}

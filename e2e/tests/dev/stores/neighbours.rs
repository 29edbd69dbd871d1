//! A table with constraints and triggers, that other programs and other caches use too.

use larder_e2e::{
    dev::{Dev, connect, http},
    servers::Postgres,
    wait_until,
};
use redis::TypedCommands;
use rustix::process::Signal;

use super::{ITEMS, db, on_table, send_all, shop, total};

const REJECTED: &str = r#"larder_store_items_total{action="commit",result="rejected"}"#;

fn start(postgres: &Postgres, tier: &str, spec: &str) -> Dev {
    Dev::start(&(on_table(0, tier, spec) + &db(&postgres.url())), &[])
}

#[test]
fn two_caches_and_two_clusters_on_one_table_lose_no_write_to_each_other() {
    let postgres = shop();
    let resources = on_table(0, ITEMS, "write: Through") + &on_table(1, ITEMS, "write: Through") + &db(&postgres.url());
    // The younger has the later epochs, and under `larder dev` its caches even have the same ids.
    let (older, younger) = (Dev::start(&resources, &[]), Dev::start(&resources, &["--members", "3"]));
    for (round, dev) in [&older, &younger, &older].into_iter().enumerate() {
        let mut connections =
            [0, 1].map(|number| connect(&format!("{}/{number}", dev.members()[number].redis)).unwrap());
        for id in 1..=100 {
            connections[0].hset(id, "name", format!("round {round}")).unwrap();
            connections[1].hset(id, "stock", round).unwrap();
        }
        assert_eq!(
            postgres.sql(&format!("SELECT count(*) FROM items WHERE name = 'round {round}' AND stock = {round}")),
            "100"
        );
    }
}

#[test]
fn rows_of_an_earlier_cluster_whose_clock_was_ahead_are_overwritten() {
    let postgres = Postgres::start();
    let dev = Dev::start(&(on_table(0, "table: own", "write: Through") + &db(&postgres.url())), &["--members", "3"]);
    for round in 0..2 {
        send_all(&mut dev.members()[0].connect(), (1..=100).map(|id| format!("SET {id} {round}")));
        assert_eq!(postgres.sql(&format!("SELECT count(*) FROM own WHERE value = '{round}'")), "100");
        postgres.sql("UPDATE own SET epoch = epoch + 1e9");
    }
}

#[test]
fn another_spelling_of_a_key_never_reaches_its_row() {
    let postgres = shop();
    postgres.sql(
        "CREATE TABLE prices (id numeric(6, 2) PRIMARY KEY, name text); INSERT INTO prices VALUES (2.5, 'old');
         CREATE TABLE codes (id char(4) PRIMARY KEY, name text); INSERT INTO codes VALUES ('ab', 'old');
         CREATE TABLE users (id uuid PRIMARY KEY, name text);
         INSERT INTO users VALUES ('aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa', 'old')",
    );
    postgres.sql("UPDATE items SET stock = 0 WHERE id = 8");
    let tables = (1..).zip(["prices", "codes", "users"]);
    let others = tables.map(|(number, table)| {
        on_table(number, &format!("table: {table}, mapping: {{key: id, columns: [name]}}"), "write: Behind")
    });
    let dev =
        Dev::start(&(on_table(0, ITEMS, "write: Behind") + &String::from_iter(others) + &db(&postgres.url())), &[]);
    let member = dev.members().remove(0);
    assert!(member.say("HINCRBY 07 stock 1").contains(r#"the table spells this key "7""#));
    for (database, key) in
        [("0", "+7"), ("0", " 7"), ("0", "0700"), ("0", "seven"), ("1", "2.5"), ("2", "ab "), ("3", &"A".repeat(32))]
    {
        assert!(member.cli(&["-n", database, "HSET", key, "name", "new"]).contains("refused"), "{key}");
        assert_eq!(
            [member.cli(&["-n", database, "EXISTS", key]), member.cli(&["-n", database, "DEL", key])],
            ["0", "0"]
        );
    }
    // These show only when they are stored: a copy loads nothing, and the column rounds.
    assert_eq!(member.say("COPY 8 007 REPLACE"), "1");
    assert_eq!(member.say("-n 1 HSET 1.239 name new"), "1");
    assert!(member.say("-n 1 LARDER.FLUSH").contains("may spell the key differently"));
    assert!(member.say("LARDER.FLUSH").contains(r#"the last was to "007""#));
    let rows = "SELECT name FROM items UNION SELECT name FROM prices UNION SELECT name FROM codes UNION SELECT name FROM users";
    assert_eq!([postgres.sql(rows), postgres.sql("SELECT sum(stock) FROM items")], ["old", "9900"]);
}

#[test]
fn a_change_that_is_refused_in_any_way_holds_up_no_other_and_every_member_tells_of_it_once() {
    let postgres = shop();
    postgres.sql(
        "ALTER TABLE items ADD doubled int GENERATED ALWAYS AS (2 * stock) STORED;
         CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF NEW.name = 'ignored' THEN RETURN NULL; END IF;
             IF length(NEW.name) = 5 THEN RAISE USING ERRCODE = NEW.name; END IF;
             RETURN NEW; END $$;
         CREATE TRIGGER guard BEFORE INSERT OR UPDATE ON items FOR EACH ROW EXECUTE FUNCTION guard();
         CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'at the commit'; END $$;
         CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON items INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.stock < 0)
             EXECUTE FUNCTION refuse()",
    );
    let dev = start(&postgres, &ITEMS.replace("stock", "stock, doubled"), "write: Behind");
    let bad = [
        "1 doubled 1",
        "2 name XX000",
        "3 name 42501",
        "4 name ZZ999",
        "5 name ignored",
        "500 name ignored",
        "6 stock -1",
    ];
    let good = (101..=200).map(|id| format!("HSET {id} name good"));
    send_all(&mut dev.members()[0].connect(), bad.iter().map(|words| format!("HSET {words}")).chain(good));
    assert!(dev.members()[0].say("LARDER.FLUSH").contains("refused 7 acknowledged changes"));
    assert_eq!(postgres.sql("SELECT name, count(*) FROM items GROUP BY name ORDER BY name"), "good|100\nold|100");
    assert_eq!((total(&dev, REJECTED), dev.members()[0].say("LARDER.FLUSH")), (7.0, "OK".into()));
    dev.wait_warning("The store has refused changes");

    // By now none of the members that met the refusals is left.
    dev.members()[1].signal(Signal::KILL);
    dev.wait_healed(5);
    dev.ask(&["dev", "rollout"]).unwrap();
    let (status, said) = http(&dev.members()[0].http, "POST /v1/caches/c0/flush HTTP/1.1", b"");
    assert!(status == 409 && said.contains("refused 7 acknowledged changes"), "{status} {said}");
    assert_eq!(dev.members()[0].say("LARDER.FLUSH"), "OK");
}

#[test]
fn an_update_that_a_trigger_spares_because_it_changes_nothing_counts_as_stored() {
    let postgres = shop();
    postgres.sql("CREATE TRIGGER spare BEFORE UPDATE ON items FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()");
    let dev = start(&postgres, ITEMS, "write: Through");
    assert_eq!(
        [dev.members()[0].say("HSET 1 name old stock 0100"), dev.members()[1].say("HGET 1 stock")],
        ["0", "100"]
    );
}

#[test]
fn children_wait_for_their_parents_however_long_the_chain_and_only_an_orphan_is_refused() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE nodes (id int PRIMARY KEY, name text, parent int REFERENCES nodes)");
    let dev = start(&postgres, "table: nodes, mapping: {key: id, columns: [name, parent]}", "write: Behind");
    let (member, mut connection) = (dev.members().remove(0), dev.members()[0].connect());
    send_all(&mut connection, (1..=50).map(|id| format!("HSET {id} name parent")));
    send_all(&mut connection, (1..=50).map(|id| format!("HSET {} parent {id}", 100 + id)));
    send_all(&mut connection, (151..=170).map(|id| format!("HSET {id} parent {}", id - 1)));
    assert_eq!([member.say("LARDER.FLUSH"), postgres.sql("SELECT count(*) FROM nodes")], ["OK", "120"]);

    send_all(&mut connection, (101..=149).chain(1..=49).map(|id| format!("DEL {id}")));
    wait_until("the deletes to arrive with no flush", || postgres.sql("SELECT count(*) FROM nodes") == "22");
    member.say("HSET 999 parent 998");
    let said = member.say("LARDER.FLUSH");
    assert!(said.contains("refused 1 ") && said.contains(r#""999""#) && said.contains("foreign key"), "{said}");
}

#[test]
fn only_the_rows_that_another_program_has_locked_wait() {
    let postgres = shop();
    let one_partition = on_table(1, ITEMS, "write: Through").replace("partitions: 64", "partitions: 1");
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Behind") + &one_partition + &db(&postgres.url())), &[]);
    let lock = postgres.hold("UPDATE items SET note = 'theirs' WHERE id <= 30");
    let mut connection = dev.members()[0].connect();
    let count = |name: &str| postgres.sql(&format!("SELECT count(*) FROM items WHERE name = '{name}'"));
    for name in ["first", "second"] {
        send_all(&mut connection, (1..=100).map(|id| format!("HSET {id} name {name}")));
        wait_until("the other rows to be stored", || count(name) == "70");
    }
    dev.wait_warning("putting some changes off");
    wait_until("all to be counted", || total(&dev, "larder_store_waiting_items") == 30.0);
    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| dev.members()[1].say("-n 1 HSET 1 stock 1"));
        wait_until("that write to wait", || total(&dev, r#"larder_store_backlog_items{cache="c1"}"#) == 1.0);
        let script = ["-n", "1", "EVAL", "return redis.call('HSET', KEYS[1], 'stock', 2)", "1", "99"];
        assert_eq!((dev.members()[2].cli(&script), blocked.is_finished()), ("0".into(), false));
        drop(lock);
        assert_eq!(blocked.join().unwrap(), "0");
    });
    assert_eq!([dev.members()[0].say("LARDER.FLUSH"), count("second")], ["OK", "100"]);
    wait_until("the warning to go", || dev.warnings().is_empty());
}

#[test]
fn a_row_that_is_deleted_and_set_again_is_new_and_the_cache_shows_what_the_table_has() {
    let postgres = shop();
    postgres.sql("ALTER TABLE items ADD price numeric(6, 2) DEFAULT 9, ALTER stock SET DEFAULT 1");
    let tier = ITEMS.replace("stock", "stock, price");
    let resources = on_table(0, &tier, "write: Behind, maxDelay: 1h") + &on_table(1, &tier, "write: Through");
    let dev = Dev::start(&(resources + &db(&postgres.url())), &[]);
    let commands = ["DEL 1", "HSET 1 name anew", "HSET 200 name a stock 5", "HDEL 200 stock"];
    send_all(&mut dev.members()[0].connect(), commands.into_iter().map(String::from));
    assert_eq!(dev.members()[0].say("LARDER.FLUSH"), "OK");
    assert_eq!(
        postgres.sql("SELECT * FROM items WHERE id IN (1, 200) ORDER BY id"),
        "1|anew|1|new|9.00\n200|a||new|9.00"
    );
    assert_eq!(
        [dev.members()[0].say("-n 1 HSET 2 price 1.239"), dev.members()[0].say("-n 1 HSET 300 name b")],
        ["0", "1"]
    );
    for member in dev.members() {
        let found = ["HGETALL 1", "-n 1 HGET 2 price", "-n 1 HGETALL 300"].map(|read| member.say(read));
        assert_eq!(found, ["name anew stock 1 price 9.00", "1.24", "name b stock 1 price 9.00"]);
    }
}

#[test]
fn a_row_that_is_never_clean_repeats_no_old_change_and_cannot_keep_a_bad_one_for_ever() {
    let postgres = shop();
    // Each commit takes so long that another write comes before it ends.
    postgres.sql(
        "ALTER TABLE items ADD CHECK (name <> 'bad');
         CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.1); RETURN NULL; END $$;
         CREATE TRIGGER slow BEFORE INSERT OR UPDATE ON items EXECUTE FUNCTION slow()",
    );
    let dev = start(&postgres, ITEMS, "write: Behind, maxDelay: 50ms");
    let (member, row) =
        (dev.members().remove(0), |columns: &str| postgres.sql(&format!("SELECT {columns} FROM items WHERE id = 1")));
    let two_commits = || {
        for before in std::iter::repeat_with(|| row("stock")).take(2) {
            wait_until("a commit", || row("stock") != before);
        }
    };
    let seen = std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            send_all(&mut member.connect(), ["DEL 1".into(), "HSET 1 name ours".into()].into_iter());
            wait_until("the new row", || row("name") == "ours");
            postgres.sql("UPDATE items SET name = 'theirs', note = 'theirs' WHERE id = 1");
            two_commits();
            let seen = [row("name, note"), member.say("HGET 1 name")];
            member.say("HSET 1 name bad");
            wait_until("the change to be given up", || total(&dev, REJECTED) > 0.0);
            seen
        });
        let mut connection = member.connect();
        while !watcher.is_finished() {
            connection.hincr(1, "stock", 1).unwrap();
        }
        watcher.join().unwrap()
    });
    assert_eq!(seen, ["theirs|theirs", "theirs"]);
}

#[test]
fn a_composite_key_has_one_spelling() {
    let postgres = Postgres::start();
    postgres.sql(
        r"CREATE TABLE lines (tenant text, id int, name text, PRIMARY KEY (tenant, id));
          INSERT INTO lines VALUES ('acme', 1, 'kettle'), ('a:b', 1, 'pot'), ('a\', 1, 'pan'), ('', 2, 'urn')",
    );
    let dev = start(&postgres, "table: lines, mapping: {keys: [tenant, id], columns: [name]}", "write: Through");
    let member = dev.members().remove(0);
    assert_eq!(
        ["acme:1", r"a\:b:1", r"a\\:1", ":2"].map(|key| member.cli(&["HGET", key, "name"])),
        ["kettle", "pot", "pan", "urn"]
    );
    for key in ["acme", "acme:01", "a:b:1", r"\acme:1", "acme:1:", "acme:x"] {
        assert!(
            member.cli(&["EXISTS", key]) == "0" && member.cli(&["HSET", key, "name", "x"]).contains("refused"),
            "{key}"
        );
    }
    assert_eq!(
        [r"HSET x\:y:2 name jug", "HSET acme:1 name mug", r"DEL a\:b:1"].map(|write| member.say(write)),
        ["1", "0", "1"]
    );
    assert_eq!(postgres.sql("SELECT * FROM lines ORDER BY name"), "x:y|2|jug\nacme|1|mug\na\\|1|pan\n|2|urn");
}

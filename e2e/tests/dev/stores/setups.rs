//! Roles with few rights, schemas that change, servers that fail over, and the URLs that lead to them.

use larder_e2e::{
    block_on,
    dev::{Dev, secret},
    servers::Postgres,
    wait_until,
};
use larder_stores::{
    Store,
    postgres::{Database, Owned},
};

use super::{ITEMS, db, on_table, send_all, shop};

fn as_app(postgres: &Postgres) -> String {
    db(&postgres.url().replace("shop:", "app:"))
}

#[test]
fn an_update_needs_only_the_right_to_update_and_what_the_role_may_not_do_is_refused_by_itself() {
    let postgres = shop();
    postgres.sql(
        "ALTER TABLE items ALTER id ADD GENERATED ALWAYS AS IDENTITY, ENABLE ROW LEVEL SECURITY;
         CREATE POLICY reads ON items FOR SELECT USING (true); CREATE POLICY writes ON items FOR UPDATE USING (id <> 13);
         CREATE ROLE app LOGIN; GRANT CREATE ON SCHEMA public TO app; GRANT SELECT (id, name, stock), UPDATE (name) ON items TO app",
    );
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Through") + &as_app(&postgres)), &[]);
    let member = dev.members().remove(0);
    assert_eq!(member.say("HSET 1 name new"), "0");
    for (command, why) in [
        ("HSET 2 stock 1", "permission denied"),
        ("DEL 3", "permission denied"),
        ("HSET 500 name new", "column \"id\""),
        ("HSET 13 name new", "without effect"),
    ] {
        let said = member.say(command);
        assert!(said.contains("refused") && said.contains(why), "{command}: {said}");
    }
    assert_eq!(
        postgres.sql("SELECT count(*), sum(stock), sum(id) FILTER (WHERE name = 'new') FROM items"),
        "100|10000|1"
    );
    assert_eq!(member.say("LARDER.FLUSH"), "OK", "none of those was acknowledged");
}

#[test]
fn status_has_the_sql_that_mends_a_set_up_and_writes_are_refused_until_it_has_been_run() {
    let postgres = shop();
    postgres.sql("CREATE ROLE app LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE SCHEMA private");
    let own = on_table(1, "table: own, schema: private", "write: Behind");
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Behind") + &own + &as_app(&postgres)), &[]);
    let member = dev.members().remove(0);
    for (problem, write) in [
        ("permission denied for table items", "HSET 1 name new"),
        (r#"may not write "items""#, "HSET 1 name new"),
        ("may not create the table larder_fences", "HSET 1 name new"),
        ("permission denied for schema private", "-n 1 SET k v"),
        (r#"may not create the table "private"."own""#, "-n 1 SET k v"),
    ] {
        let warning = dev.wait_warning(problem);
        assert!(member.say(write).starts_with("ERR"), "{problem}");
        postgres.sql(warning.split_once("Have an administrator run: ").unwrap().1);
    }
    wait_until("the warnings to go", || dev.warnings().is_empty());
    let writes = ["HSET 1 name new", "LARDER.FLUSH", "-n 1 SET k v", "-n 1 LARDER.FLUSH"];
    assert_eq!(writes.map(|write| member.say(write)), ["0", "OK", "OK", "OK"]);
    assert_eq!(postgres.sql("SELECT name, value = 'v' FROM items, private.own WHERE id = 1 AND cache = 'c1'"), "new|t");
}

#[test]
fn changes_outlast_a_migration_that_takes_the_table_or_the_rights_away() {
    let postgres = shop();
    postgres.sql("CREATE ROLE app LOGIN; GRANT CREATE ON SCHEMA public TO app; GRANT ALL ON items TO app");
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Behind, maxDelay: 1h") + &as_app(&postgres)), &[]);
    let member = dev.members().remove(0);
    for (round, (breaks, shows, mends)) in [
        ("ALTER TABLE items RENAME name TO title", "does not exist", "ALTER TABLE items RENAME title TO name"),
        ("REVOKE INSERT, UPDATE ON items FROM app", "may not write", "GRANT ALL ON items TO app"),
        ("ALTER TABLE larder_fences RENAME TO gone; REVOKE ALL ON SCHEMA public FROM PUBLIC, app; GRANT USAGE ON SCHEMA public TO app",
         "may not create", "ALTER TABLE gone RENAME TO larder_fences"),
    ]
    .into_iter()
    .enumerate()
    {
        send_all(&mut member.connect(), (1..=100).map(|id| format!("HSET {id} name {round}")));
        postgres.sql(breaks);
        std::thread::scope(|scope| {
            scope.spawn(|| member.say("LARDER.FLUSH"));
            dev.wait_warning(shows);
            postgres.sql(mends);
        });
        assert_eq!([member.say("LARDER.FLUSH"), postgres.sql(&format!("SELECT count(*) FROM items WHERE name = '{round}'"))], ["OK", "100"]);
        wait_until("the warnings to go", || dev.warnings().is_empty());
    }
}

#[test]
fn commits_recover_when_the_role_becomes_writable_and_when_another_host_takes_over() {
    let mut primary = shop();
    primary.sql("CREATE ROLE app SUPERUSER LOGIN; ALTER ROLE app SET default_transaction_read_only = on");
    let standby = primary.start_standby();
    let url = format!("postgres://app@127.0.0.1:{},127.0.0.1:{}/postgres", standby.port(), primary.port());
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Behind") + &db(&url)), &[]);
    let write =
        |name: &str| send_all(&mut dev.members()[0].connect(), (1..=100).map(|id| format!("HSET {id} name {name}")));
    let arrives = |name: &str| {
        wait_until("the writes to arrive", || {
            standby.sql(&format!("SELECT count(*) FROM items WHERE name = '{name}'")) == "100"
        });
    };
    write("first");
    dev.wait_warning("read-only");
    primary.sql("ALTER ROLE app RESET default_transaction_read_only");
    arrives("first");

    primary.stop();
    write("second");
    assert!(dev.members()[0].say("HGET 500 name").contains("it is a standby"), "it may be behind");
    standby.sql("SELECT pg_promote()");
    arrives("second");
    wait_until("the warnings to go", || dev.warnings().is_empty());
}

#[test]
fn loads_and_commits_follow_the_types_as_they_change() {
    let postgres = shop();
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Through") + &db(&postgres.url())), &[]);
    let member = dev.members().remove(0);
    send_all(&mut member.connect(), (1..=50).map(|id| format!("HINCRBY {id} stock 1")));
    postgres.sql("ALTER TABLE items ALTER id TYPE bigint; INSERT INTO items VALUES (3000000000, 'far', 1)");
    assert_eq!([member.say("HGET 3000000000 name"), member.say("HINCRBY 3000000000 stock 1")], ["far", "2"]);

    postgres.sql(
        r"ALTER TABLE items ALTER id TYPE bytea USING id::text::bytea, ALTER name TYPE bytea USING name::bytea;
          INSERT INTO items VALUES ('\x5c783431', '\x5c783432'), ('A', 'another')",
    );
    assert_eq!(
        [member.say(r"HGET \x41 name"), member.say(r"HSET 60 name \x43"), member.say("HGET 60 name")],
        [r"\x42", "0", r"\x43"]
    );
    postgres.sql(
        "CREATE TYPE mood AS ENUM ('old', 'new'); DELETE FROM items WHERE name <> 'old';
         ALTER TABLE items ALTER id TYPE text USING convert_from(id, 'UTF8'), ALTER name TYPE mood USING 'old'",
    );
    assert_eq!([member.say("HSET 70 name new"), member.say("HGET 71 name")], ["0", "old"]);
}

#[test]
fn no_error_is_taken_for_a_miss_whatever_its_text() {
    let postgres = shop();
    postgres.sql(
        "CREATE ROLE app SUPERUSER LOGIN; ALTER ROLE app SET statement_timeout = '500ms';
         DO $$ BEGIN ALTER ROLE app SET log_parameter_max_length_on_error = -1; EXCEPTION WHEN undefined_object THEN END $$;
         CREATE FUNCTION risky(id int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
             IF id = 1 THEN PERFORM pg_sleep(60); END IF;
             EXECUTE 'SELECT 1 / ($1 - 2), (CASE WHEN $1 = 3 THEN ''x'' END)::text::int' USING id;
             RETURN 'fine'; END $$;
         CREATE VIEW risks AS SELECT id, risky(id) AS name FROM items",
    );
    let dev =
        Dev::start(&(on_table(0, "table: risks, mapping: {key: id, columns: [name]}", "") + &as_app(&postgres)), &[]);
    for (key, outcome) in [("1", "statement timeout"), ("2", "division by zero"), ("3", "invalid input"), ("4", "fine")]
    {
        assert!(dev.members()[0].cli(&["HGET", key, "name"]).contains(outcome), "{key}");
    }
    assert_eq!(dev.members()[0].say("EXISTS x 500"), "0");
}

#[test]
fn a_url_works_as_in_psql_or_its_option_is_named() {
    larder_proto::tls::install_provider();
    let ((postgres, authority), folder) = (Postgres::start_with_tls(), tempfile::tempdir().unwrap());
    let root = folder.path().join("root.crt");
    std::fs::write(&root, &authority).unwrap();
    let (url, root) = (postgres.url().replace("127.0.0.1", "localhost"), root.display());
    for (options, trusted, outcome) in [
        (format!("sslmode=verify-full&sslrootcert={root}"), "", "ok"),
        ("sslmode=verify-full&sslrootcert=/in/the/application".into(), &*authority, "ok"),
        ("sslmode=verify-full&sslrootcert=/in/the/application".into(), "", "sslrootcert"),
        ("sslrootcert=system".into(), "", "certificate"),
        (
            "client_encoding=UTF8&connect_timeout=10&keepalives_count=3&gssencmode=disable&sslmode=allow".into(),
            "",
            "ok",
        ),
        ("target_session_attrs=primary&options=-c%20search_path%3Dpublic&application_name=shop".into(), "", "ok"),
        ("target_session_attrs=prefer-standby".into(), "", "ok"),
        ("target_session_attrs=standby".into(), "", "target_session_attrs"),
        ("client_encoding=LATIN1".into(), "", "client_encoding"),
        ("sslcert=client.crt".into(), "", "sslcert"),
        ("pool_timeout=5".into(), "", "pool_timeout"),
        ("keepalives_idle=soon".into(), "", "keepalives_idle"),
    ] {
        let checked = Database::new(&format!("{url}?{options}"), trusted)
            .and_then(|database| block_on(Owned::new(database, "items".into(), "a").check()));
        let said = checked.map_or_else(|error| error.to_string(), |()| "ok".into());
        assert!(
            said.contains(outcome) && (outcome != "ok" || said == "ok") && !said.contains("hunter2"),
            "{options}: {said}"
        );
    }
}

#[test]
#[ignore = "`make test-servers` runs it, on Postgres 9.5"]
fn an_ancient_server_can_be_read_and_status_says_what_it_is_too_old_for() {
    let postgres = shop();
    let resources = on_table(0, ITEMS, "") + &on_table(1, ITEMS, "write: Behind") + &on_table(2, "table: own", "");
    let dev = Dev::start(&(resources + &db(&postgres.url())), &["--members", "2"]);
    assert_eq!([dev.members()[0].say("HGETALL 1"), dev.members()[0].say("EXISTS x 01")], ["name old stock 100", "0"]);
    dev.wait_warning("writing a mapped table takes Postgres 11");
    dev.wait_warning("a table of Larder's takes Postgres 12");
    assert!(dev.members()[0].say("-n 1 HSET 1 name new").contains("nothing can be stored"));
}

#[test]
fn the_values_of_a_secret_may_end_in_a_newline() {
    let postgres = shop();
    let port = format!("{}\n", postgres.port());
    let values = [("host", "127.0.0.1\n"), ("port", &port), ("username", "shop\r\n"), ("dbname", "postgres\n")];
    let dev = Dev::start(&(on_table(0, ITEMS, "") + &secret("db", &values)), &["--members", "1"]);
    assert_eq!(dev.members()[0].say("HGET 1 name"), "old");
}

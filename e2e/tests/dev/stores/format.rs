//! Larder's table beside publications, dumps and upgrades, and its migration from format 1.

use larder_e2e::{dev::Dev, keys, servers::Postgres, wait_until};

use super::{catalog, flush, rows};

/// The table as 0.1.0 made it, with one item.
const FORMAT_1: &str = "CREATE TABLE items (cache text NOT NULL, key bytea NOT NULL,
        key_hash bytea GENERATED ALWAYS AS (sha256(key)) STORED, value bytea, kind text NOT NULL DEFAULT 'string',
        tags text[] NOT NULL DEFAULT '{}', expires_at timestamptz, created_at timestamptz NOT NULL DEFAULT now(),
        epoch bigint NOT NULL DEFAULT 0, version bigint NOT NULL DEFAULT 0, PRIMARY KEY (cache, key_hash));
    COMMENT ON TABLE items IS 'larder.dev format 1';
    INSERT INTO items (cache, key, value) VALUES ('catalog', 'old', 'kept')";

fn start(postgres: &Postgres) -> Dev {
    Dev::start(&catalog(&postgres.policy("")), &["--members", "2"])
}

/// Postgres 12 cannot change a generated column in place.
fn can_migrate(postgres: &Postgres) -> bool {
    postgres.sql("SELECT current_setting('server_version_num')::int >= 130000") == "t"
}

fn is_migrated(postgres: &Postgres) -> bool {
    let sql = "SELECT string_agg(attname || attgenerated::text, ' ' ORDER BY attnum) FROM pg_attribute
               WHERE attrelid = 'items'::regclass AND attname IN ('key_hash', 'item_version')";
    postgres.sql(sql) == if can_migrate(postgres) { "key_hash item_version" } else { "key_hashs item_version" }
}

/// Writes, overwrites and deletes.
fn exercise(dev: &Dev) {
    for _ in 0..2 {
        keys::write(&mut dev.members()[0].connect(), 0..101);
        flush(dev);
    }
    assert_eq!(dev.members()[0].say("DEL key:100"), "1");
    flush(dev);
}

#[test]
fn a_subscriber_to_all_tables_keeps_up() {
    let (publisher, subscriber) = (Postgres::start_logical(), Postgres::start());
    publisher.sql("CREATE TABLE orders (id int PRIMARY KEY); CREATE PUBLICATION everything FOR ALL TABLES");
    let dev = start(&publisher);
    assert_eq!(dev.members()[0].say("DBSIZE"), "0");
    subscriber.copy_from(&publisher, &["--schema-only", "--no-publications"]);
    subscriber.sql(&format!("CREATE SUBSCRIPTION all_of_it CONNECTION '{}' PUBLICATION everything", publisher.url()));
    let is_streaming = "SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel";
    wait_until("the first copy", || subscriber.sql(is_streaming) == "t");

    exercise(&dev);
    publisher.sql("INSERT INTO orders VALUES (1)");
    wait_until("the later order", || subscriber.sql("TABLE orders") == "1");
    assert_eq!(rows(&subscriber), 100);
}

#[test]
fn a_released_table_in_a_publication_takes_every_write() {
    let postgres = Postgres::start_logical();
    postgres.sql(&format!("{FORMAT_1}; CREATE PUBLICATION everything FOR ALL TABLES"));
    let dev = start(&postgres);
    exercise(&dev);
    assert!(is_migrated(&postgres));
    assert_eq!((rows(&postgres), dev.members()[1].say("GET old")), (101, "kept".into()));
    postgres.sql("INSERT INTO items (cache, key, value) VALUES ('catalog', 'by hand', 'too')");
    assert_eq!(dev.members()[1].cli(&["GET", "by hand"]), "too");
    if !can_migrate(&postgres) {
        dev.wait_warning("stops logical replication");
    }
}

#[test]
fn a_subscriber_to_a_released_table_catches_up_after_the_documented_statement() {
    let (publisher, subscriber) = (Postgres::start_logical(), Postgres::start());
    publisher.sql(&format!("{FORMAT_1}; CREATE PUBLICATION everything FOR ALL TABLES"));
    subscriber.sql(&format!("{FORMAT_1}; DELETE FROM items"));
    subscriber.sql("ALTER SYSTEM SET wal_retrieve_retry_interval = '100ms'");
    subscriber.sql("SELECT pg_reload_conf()");
    let statement = include_str!("../../../../docs/postgres.md").lines().find(|line| line.starts_with("ALTER TABLE"));
    let statement = statement.unwrap().replace("larder_catalog", "items");
    if !can_migrate(&subscriber) {
        return assert!(subscriber.try_sql(&statement).is_err());
    }
    subscriber.sql(&format!("CREATE SUBSCRIPTION all_of_it CONNECTION '{}' PUBLICATION everything", publisher.url()));
    wait_until("the first copy", || rows(&subscriber) == 1);

    exercise(&start(&publisher));
    subscriber.sql(&statement);
    wait_until("the subscriber", || rows(&subscriber) == 101);
}

#[test]
fn a_crash_at_any_step_of_the_migration_leaves_a_table_that_works() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{FORMAT_1}; CREATE SEQUENCE steps; CREATE TABLE crash (step int);
         CREATE FUNCTION crash() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
             IF nextval('steps') = (TABLE crash) THEN PERFORM pg_terminate_backend(pg_backend_pid()); END IF; END $$;
         CREATE EVENT TRIGGER crash ON ddl_command_end
             WHEN TAG IN ('ALTER TABLE', 'CREATE FUNCTION', 'CREATE TRIGGER', 'COMMENT') EXECUTE FUNCTION crash()"
    ));
    let steps = if can_migrate(&postgres) { 5 } else { 1 };
    let folder = std::sync::Arc::new(tempfile::tempdir().unwrap());
    for step in 1..=steps + 1 {
        postgres
            .sql(&format!("DELETE FROM crash; INSERT INTO crash VALUES ({step}); SELECT setval('steps', 1, false)"));
        let dev = Dev::spawn(folder.clone(), &catalog(&postgres.policy("")), &["--members", "1"]).ready();
        assert_eq!(dev.members()[0].say("INCR starts"), step.to_string());
        flush(&dev);
        let taken: usize = postgres.sql("SELECT last_value FROM steps").parse().unwrap();
        assert!(taken >= step.min(steps), "step {step}");
        assert_eq!(dev.members()[0].say("GET old"), "kept");
        // A member that tries again has finished the work.
        if step <= steps && is_migrated(&postgres) {
            drop(dev);
            postgres.sql("DELETE FROM crash; DROP TABLE items");
            postgres.sql(&format!(
                "{FORMAT_1}; INSERT INTO items (cache, key, value) VALUES ('catalog', 'starts', '{step}')"
            ));
        }
    }
    assert!(is_migrated(&postgres));
}

#[test]
fn status_gives_the_sql_that_the_role_may_not_run() {
    let postgres = Postgres::start();
    postgres.sql(&format!("{FORMAT_1}; CREATE ROLE app LOGIN; GRANT SELECT, INSERT, UPDATE, DELETE ON items TO app"));
    let dev = Dev::start(&catalog(&postgres.policy("").replace("//shop:", "//app:")), &["--members", "2"]);
    let warning = dev.wait_warning("format 2");
    exercise(&dev);
    assert!(!is_migrated(&postgres));
    let (_, rest) = warning.split_once("Have an administrator run: ").unwrap();
    postgres.sql(rest.split_inclusive("COMMIT;").next().unwrap());
    assert!(is_migrated(&postgres));
    exercise(&dev);
    wait_until("the warning to go", || dev.warnings().iter().all(|it| !it.contains("format 2")));
    assert_eq!(rows(&postgres), 101);
}

#[test]
fn a_dump_restores_whole_or_as_one_table() {
    let source = Postgres::start();
    let mut dev = start(&source);
    exercise(&dev);
    assert!(dev.interrupt().success());
    for flags in [&[][..], &["--column-inserts"], &["--table=items", "--section=pre-data", "--section=data"]] {
        let target = Postgres::start();
        target.copy_from(&source, flags);
        if flags.contains(&"--table=items") {
            // Such a dump lacks the trigger's function.
            target.sql("ALTER TABLE items ADD PRIMARY KEY (cache, key_hash)");
        }
        let dev = start(&target);
        keys::assert_intact(&mut dev.members()[0].connect(), 0..100);
        exercise(&dev);
        assert_eq!(rows(&target), 100, "{flags:?}");
    }
}

#[test]
#[ignore = "it needs a later Postgres: make test-servers"]
fn pg_upgrade_under_a_live_cache_loses_nothing() {
    let servers = std::path::PathBuf::from(std::env::var_os("LARDER_E2E_SERVERS").expect("use `make test-servers`"));
    let mut postgres = Postgres::start();
    postgres.sql(FORMAT_1);
    let dev = start(&postgres);
    exercise(&dev);
    postgres.stop();
    keys::write(&mut dev.members()[0].connect(), 100..200);
    postgres.upgrade(servers.join("postgresql-18"));
    wait_until("the flush", || dev.members()[0].say("LARDER.FLUSH") == "OK");
    dev.replace_all(2);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..200);
    assert!(is_migrated(&postgres) && dev.members()[0].say("GET old") == "kept");
}

//! A user's own table.

use larder_e2e::{
    dev::{Dev, cache},
    servers::Postgres,
    wait_until,
};

use super::{catalog, total};

const TABLE: &str = r#"
    CREATE TABLE "Price ""list""" (
        id int PRIMARY KEY, "select" varchar(8) NOT NULL DEFAULT 'unnamed', price numeric(6, 2) CHECK (price >= 0),
        sold boolean, since date, photo bytea, extra jsonb, private text DEFAULT 'kept');
    INSERT INTO "Price ""list""" VALUES (1, 'kettle', 19.9, true, '2026-01-31', 'png', '{"a": 1}'), (2, 'pot', NULL, NULL, NULL, NULL, NULL);
    CREATE VIEW prices AS SELECT * FROM "Price ""list""""#;

pub fn mapped(postgres: &Postgres, table: &str, mapping: &str, spec: &str) -> String {
    postgres.policy(spec).replace("table: items", &format!("table: '{table}', mapping: {{{mapping}}}"))
}

fn prices(postgres: &Postgres, spec: &str) -> String {
    postgres.sql(TABLE);
    mapped(postgres, "Price \"list\"", "key: id, columns: [select, price, sold, since, photo, extra]", spec)
}

#[test]
fn a_row_reads_as_a_hash_and_by_default_the_table_is_never_written() {
    let postgres = Postgres::start();
    let dev =
        Dev::start(&(cache("catalog", "tierPolicy: store, ttl: 1h") + &prices(&postgres, "")), &["--members", "2"]);
    let (cli, before) = (|words: &[&str]| dev.members()[0].cli(words).replace('\n', " "), postgres.sql("TABLE prices"));
    assert_eq!(
        cli(&["HGETALL", "1"]),
        r#"select kettle price 19.90 sold true since 2026-01-31 photo png extra {"a": 1}"#
    );
    assert_eq!((cli(&["HGETALL", "2"]), cli(&["TTL", "2"]).len()), ("select pot".into(), 4));
    assert_eq!(cli(&["EXISTS", "3", "01", "x'; --", "99999999999"]), "0");
    assert_eq!([cli(&["HSET", "1", "price", "5"]), cli(&["DEL", "2"]), cli(&["FLUSHDB"])], ["0", "1", "OK"]);
    assert_eq!(postgres.sql("TABLE prices"), before);
    assert_eq!([cli(&["HGET", "1", "price"]), cli(&["HGET", "2", "select"])], ["19.90", "pot"]);

    postgres.sql("UPDATE prices SET price = 7");
    cli(&["PEXPIRE", "1", "1"]);
    wait_until("the row to be read again", || cli(&["HGET", "1", "price"]) == "7.00");
}

#[test]
fn only_changed_fields_are_written_and_only_a_delete_removes_a_row() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&prices(&postgres, "write: Through")), &["--members", "2"]);
    let cli = |words: &[&str]| dev.members()[0].cli(words);
    let row =
        |id: u32| postgres.sql(&format!("SELECT \"select\", price, sold, photo, private FROM prices WHERE id = {id}"));
    assert_eq!(cli(&["HGET", "1", "select"]), "kettle");
    postgres.sql("UPDATE prices SET \"select\" = 'urn' WHERE id = 1");
    cli(&["HSET", "1", "price", "5", "photo", "\\x"]);
    cli(&["HDEL", "1", "sold"]);
    cli(&["HSET", "3", "price", "1.5"]);
    assert_eq!([row(1), row(3)], ["urn|5.00||\\x5c78|kept", "unnamed|1.50|||kept"]);

    for (command, error) in [
        (&["HSET", "1", "price", "-1"][..], "violates check constraint"),
        (&["HSET", "1", "price", "free"], "invalid input syntax"),
        (&["HSET", "1", "select", "far too long"], "too long for type"),
        (&["HSET", "1", "private", "mine"], "among its columns"),
        (&["SET", "1", "a string"], "only hashes"),
    ] {
        assert!(cli(command).contains(error), "{command:?}: {}", cli(command));
    }
    assert_eq!(cli(&["HGET", "1", "price"]), "5.00");

    assert_eq!([cli(&["HDEL", "3", "price"]), cli(&["DEL", "2"])], ["1", "1"]);
    assert_eq!(cli(&["FLUSHDB"]), "OK");
    assert_eq!(total(&dev, "larder_dirty_items"), 0.0);
    assert_eq!([row(1), row(2), row(3)], ["urn|5.00||\\x5c78|kept", "", "unnamed||||kept"]);
}

//! Tags and regions are found without a walk of the store.

use std::sync::atomic::Ordering::Relaxed;

use larder_e2e::{
    dev::{Dev, resource, secret},
    keys,
    servers::{Postgres, S3},
    tagged::{self, any_of, clear},
    wait_for, wait_until,
};
use larder_proto::cache::Filter;

use super::{catalog, flush, replace_all, send_all};

const OTHERS: usize = 40_000;
const COLD: &str = "warmUp: {when: Never}";

fn with_regions(policy: &str) -> String {
    catalog(policy)
        + &resource("CacheRegion", "outer", "cache: catalog, keyPrefix: 'a:'")
        + &resource("CacheRegion", "inner", "cache: catalog, keyPrefix: 'a:b:', parent: outer")
}

/// Leaves all in the store and nothing in memory.
fn fill(dev: &Dev) {
    let member = &dev.members()[0];
    keys::write(&mut member.connect(), 100..100 + OTHERS);
    tagged::write(member, 0..6, &["it's/a b", r"back\slash"]);
    tagged::write(member, 6..9, &["it's"]);
    tagged::write(member, 9..12, &["it'sa", "other"]);
    send_all(
        &mut member.connect(),
        ["SET a:1 v", "SET a:b:1 v", "SET a:b:2 v", "SET ab v"].into_iter().map(String::from),
    );
    flush(dev);
    // The older entries of these two go on matching.
    tagged::write(member, 0..1, &["other"]);
    assert_eq!(member.say("DEL key:1"), "1");
    flush(dev);
    replace_all(dev);
}

fn clears_just_the_matches(dev: &Dev) {
    let region = |name: &str| Filter { region: name.into(), ..Filter::default() };
    let both = Filter { all_tags: true, ..any_of(&["it's", r"back\slash"]) };
    let filters =
        [any_of(&["it's/a"]), both, any_of(&["it's", "none"]), any_of(&["other"]), region("inner"), region("outer")];
    assert_eq!(filters.map(|filter| clear(&dev.members()[0], filter)), [0, 4, 3, 4, 2, 1]);
}

#[test]
fn in_postgres_few_rows_are_read() {
    let postgres = Postgres::start();
    let mut dev = Dev::start(&with_regions(&postgres.policy(COLD)), &["--members", "2"]);
    fill(&dev);
    // A session's figures are counted when it ends.
    let rows_read = || {
        wait_until("Larder's sessions to end", || {
            postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'larder'") == "0"
        });
        let sum = "SELECT seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes) FROM pg_stat_user_tables";
        postgres.sql(sum).parse::<usize>().unwrap()
    };
    let before = rows_read();
    clears_just_the_matches(&dev);
    assert!(dev.interrupt().success());
    assert!(rows_read() - before < 1000, "{} rows", rows_read() - before);
    assert_eq!(postgres.sql("SELECT count(value) FROM items"), (OTHERS + 1).to_string());
}

#[test]
fn in_archives_few_bytes_are_read() {
    let s3 = S3::start();
    let dev = Dev::start(&with_regions(&s3.policy(&format!("{COLD}, maxDelay: 1h"))), &["--members", "1"]);
    fill(&dev);
    let read_by = |work: &dyn Fn()| {
        let before = s3.bytes_read.load(Relaxed);
        work();
        s3.bytes_read.load(Relaxed) - before
    };
    let count = || assert_eq!(dev.members()[0].say("DBSIZE"), (OTHERS + 15).to_string());
    count();
    let absent = Filter { all_tags: true, ..any_of(&["it's/a b", "other"]) };
    let walk = read_by(&count);
    // The merging of small archives reads too, now and then.
    wait_until("a search that reads little", || {
        20 * read_by(&|| assert_eq!(clear(&dev.members()[0], absent.clone()), 0)) < walk
    });
    clears_just_the_matches(&dev);
    assert_eq!(dev.members()[1].say("DBSIZE"), (OTHERS + 1).to_string());
}

#[test]
fn an_older_table_gets_its_indexes_or_status_says_how() {
    let postgres = Postgres::start();
    postgres.sql(
        "CREATE TABLE items (cache text NOT NULL, key bytea NOT NULL, key_hash bytea GENERATED ALWAYS AS (sha256(key)) STORED,
             value bytea, kind text NOT NULL DEFAULT 'string', tags text[] NOT NULL DEFAULT '{}', expires_at timestamptz,
             created_at timestamptz NOT NULL DEFAULT now(), epoch bigint NOT NULL DEFAULT 0,
             version bigint NOT NULL DEFAULT 0, PRIMARY KEY (cache, key_hash));
         COMMENT ON TABLE items IS 'larder.dev format 1'; CREATE ROLE guest LOGIN; GRANT ALL ON items TO guest;
         INSERT INTO items (cache, key, value, tags) VALUES ('catalog', 'a', 'v', '{old/x, NULL}'), ('catalog', 'b', 'v', '{new}')",
    );
    let policy = resource("TierPolicy", "store", "tiers: [{postgres: {secretRef: {name: db}, table: items}}]");
    let as_role = |role: &str| catalog(&policy) + &secret("db", &[("url", &postgres.url().replace("shop:", role))]);
    let dev = Dev::start(&as_role("guest:"), &["--members", "2"]);
    assert!(dev.wait_warning("lacks an index").contains("CREATE INDEX CONCURRENTLY"));
    assert_eq!(clear(&dev.members()[0], any_of(&["old"])), 1);
    dev.edit(&as_role("shop:"));
    let valid = || postgres.sql("SELECT count(*) FROM pg_index WHERE indrelid = 'items'::regclass AND indisvalid");
    wait_for("the indexes", || (valid() == "3" && dev.warnings().is_empty()).then_some(()));
    assert_eq!(clear(&dev.members()[0], any_of(&["new"])), 1);
}

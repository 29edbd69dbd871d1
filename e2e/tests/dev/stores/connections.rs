//! Connections that are pooled, and scarce.

use larder_e2e::{
    dev::{Dev, connect},
    servers::{PgBouncer, Postgres},
    wait_until,
};
use redis::TypedCommands;

use super::{ITEMS, db, on_table, send_all, shop};

const OPEN: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'larder'";

#[test]
fn behind_pgbouncer_every_row_comes_from_its_own_table_and_nothing_is_left_in_a_session() {
    let postgres = Postgres::start();
    let mut resources = on_table(2, "table: own", "write: Through");
    for (number, table) in ["kettles", "pots"].into_iter().enumerate() {
        postgres.sql(&format!(
            "CREATE TYPE {table}_name AS ENUM ('{table}', 'changed');
             CREATE TABLE {table} AS SELECT id, '{table}'::{table}_name AS name FROM generate_series(1, 400) AS id"
        ));
        resources +=
            &on_table(number, &format!("table: {table}, mapping: {{key: id, columns: [name]}}"), "write: Through");
    }
    let pooler = PgBouncer::start(&postgres);
    let dev = Dev::start(&(resources + &db(&pooler.url())), &[]);
    std::thread::scope(|scope| {
        for (number, member) in dev.members().into_iter().enumerate() {
            scope.spawn(move || {
                let mut connection = connect(&format!("{}/{}", member.redis, number % 3)).unwrap();
                for id in (1..=400).filter(|id| id % 2 == number / 3) {
                    match ["kettles", "pots"].get(number % 3) {
                        Some(table) => assert_eq!(connection.hget(id, "name").unwrap().as_deref(), Some(*table)),
                        None => assert_eq!(connection.get(id).unwrap(), None),
                    }
                    if id <= 40 {
                        connection.hset(id, "name", "changed").unwrap();
                    }
                }
            });
        }
    });
    let changed = "SELECT count(*) FROM (SELECT name::text FROM kettles UNION ALL SELECT name::text FROM pots) AS t WHERE name = 'changed'";
    assert_eq!([postgres.sql(changed), postgres.sql("SELECT count(value) FROM own")], ["80", "40"]);
    for _ in 0..6 {
        let left = "SELECT current_setting('lock_timeout'), current_setting('statement_timeout'), count(*) FROM pg_prepared_statements";
        let said = larder_e2e::run(std::process::Command::new("psql").args(["-XAtq", "-c", left, &pooler.url()]));
        assert_eq!(said.unwrap(), "0|0|0");
    }
}

/// Misses and writes through every member, with loads so slow that each member wants all the connections it can get.
/// Returns the most that were seen open.
fn most_open(postgres: &Postgres, dev: &Dev, caches: usize) -> usize {
    let members = dev.members();
    std::thread::scope(|scope| {
        let work = |(number, member): (usize, &larder_e2e::dev::Member)| {
            let mut connection = connect(&format!("{}/{}", member.redis, number % caches)).unwrap();
            scope.spawn(move || {
                send_all(&mut connection, (0..40).map(|id| format!("HSET {} name new", 1000 + 40 * number + id)))
            })
        };
        let workers = Vec::from_iter(members.iter().cycle().take(members.len().max(caches)).enumerate().map(work));
        let mut most = 0;
        wait_until("the work to end", || {
            // One that a member has closed lingers for a moment.
            most = most.max((0..3).map(|_| postgres.sql(OPEN).parse().unwrap()).min().unwrap());
            workers.iter().all(|worker| worker.is_finished())
        });
        most
    })
}

fn slow_shop() -> (Postgres, String) {
    let postgres = shop();
    postgres.sql("CREATE VIEW slow AS SELECT * FROM items WHERE (SELECT pg_sleep(0.01)) IS NOT NULL");
    (postgres, ITEMS.replace("items", "slow"))
}

#[test]
fn nine_caches_share_one_pool_that_closes_when_idle() {
    let (postgres, tier) = slow_shop();
    let caches = String::from_iter((0..9).map(|number| on_table(number, &tier, "write: Through")));
    let dev = Dev::start(&(caches + &db(&postgres.url())), &[]);
    let most = most_open(&postgres, &dev, 9);
    assert!((7..=32).contains(&most), "{most}");
    wait_until("every connection to close", || postgres.sql(OPEN) == "0");
}

#[test]
fn more_members_than_connections_take_turns() {
    let (postgres, tier) = slow_shop();
    let resources = on_table(0, &format!("{tier}, maxConnections: 4"), "write: Through") + &db(&postgres.url());
    let dev = Dev::start(&resources, &["--members", "10"]);
    // While members join, each has its own idea of who shares a seat.
    wait_until("the first connections to close", || postgres.sql(OPEN) == "0");
    let most = most_open(&postgres, &dev, 1);
    assert!((2..=4).contains(&most), "{most}");
    assert_eq!(postgres.sql("SELECT count(*) FROM items WHERE name = 'new'"), "400");
}

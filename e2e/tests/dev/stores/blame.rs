//! A change is refused only when others succeed. Every other failure is the store's.

use larder_e2e::{
    dev::Dev,
    keys,
    servers::{Postgres, S3},
    wait_until,
};
use std::sync::atomic::Ordering::Relaxed;

use super::{ITEMS, application::server::Application, catalog, db, flush, on_table, rows, shop, total};

const REJECTED: &str = r#"larder_store_items_total{action="commit",result="rejected"}"#;

/// A code of every class of error that Postgres has, and the others that Larder tells apart.
const SQLSTATES: &str = "03000 08006 09000 0A000 0B000 0F001 0L000 0P000 0Z002 10608 20000 21000 22003 23502 23503 23505 \
    24000 25006 26000 27000 28000 2B000 2D000 2F005 34000 38000 39004 3B001 3D000 3F000 40001 40P01 42501 42703 44000 \
    53100 54000 55000 55P03 57014 58030 72000 F0000 HV000 P0001 XX001";

/// Has every write of a row that meets `condition` raise the code in the table `fault`, and count that in `attempts`.
fn install_fault(postgres: &Postgres, condition: &str) {
    postgres.sql(&format!(
        "CREATE TABLE fault (code text); CREATE SEQUENCE attempts; SELECT nextval('attempts');
         CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE code text := (TABLE fault); BEGIN
             IF code IS NOT NULL THEN PERFORM nextval('attempts'); RAISE 'out of order' USING ERRCODE = code; END IF;
             RETURN NEW; END $$;
         CREATE TRIGGER fail BEFORE INSERT OR UPDATE ON items FOR EACH ROW WHEN ({condition}) EXECUTE FUNCTION fail()"
    ));
}

fn attempts(postgres: &Postgres) -> usize {
    postgres.sql("SELECT last_value FROM attempts").parse().unwrap()
}

/// `write` makes two changes, which are tried several times each before the fault ends.
fn ride_out_every_code(postgres: &Postgres, dev: &Dev, write: impl Fn(usize)) {
    for (round, code) in SQLSTATES.split(' ').enumerate() {
        postgres.sql(&format!("INSERT INTO fault VALUES ('{code}')"));
        let before = attempts(postgres);
        write(round);
        wait_until(code, || attempts(postgres) >= before + 12);
        postgres.sql("DELETE FROM fault");
        assert_eq!(dev.members()[0].say("LARDER.FLUSH"), "OK", "{code}");
    }
    assert_eq!(total(dev, REJECTED), 0.0);
}

#[test]
fn no_sqlstate_undoes_a_write_to_larders_table_while_all_fail() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("maxDelay: 10ms")), &["--members", "1"]);
    assert_eq!(dev.members()[0].say("DBSIZE"), "0");
    install_fault(&postgres, "true");
    ride_out_every_code(&postgres, &dev, |round| {
        keys::write(&mut dev.members()[0].connect(), 2 * round..2 * round + 2)
    });
    assert_eq!(rows(&postgres), 2 * SQLSTATES.split(' ').count());
}

#[test]
fn no_sqlstate_undoes_a_write_to_a_mapped_table_while_all_fail() {
    let postgres = shop();
    install_fault(&postgres, "true");
    let resources = on_table(0, ITEMS, "write: Behind, maxDelay: 10ms") + &db(&postgres.url());
    let dev = Dev::start(&resources, &["--members", "1"]);
    ride_out_every_code(&postgres, &dev, |round| {
        for id in [round + 1, round + 1000] {
            assert!(dev.members()[0].say(&format!("HSET {id} name newer")).parse::<u8>().is_ok());
        }
    });
    let expected = 2 * SQLSTATES.split(' ').count();
    assert_eq!(postgres.sql("SELECT count(*) FROM items WHERE name = 'newer'"), expected.to_string());
}

#[test]
fn one_key_that_fails_holds_up_no_other() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("maxDelay: 10ms")), &["--members", "1"]);
    let member = &dev.members()[0];
    assert_eq!(member.say("DBSIZE"), "0");
    install_fault(&postgres, "NEW.key = 'bad'");
    for (round, code) in SQLSTATES.split(' ').enumerate() {
        postgres.sql(&format!("DELETE FROM fault; INSERT INTO fault VALUES ('{code}')"));
        let before = attempts(&postgres);
        member.say(&format!("MSET bad {code} good:{round} 1"));
        wait_until(code, || attempts(&postgres) > before && rows(&postgres) == round + 1);
    }
    wait_until("the refusal", || member.say("EXISTS bad") == "0");
    assert!(member.say("LARDER.FLUSH").contains("out of order"));
}

fn statuses() -> impl Iterator<Item = u16> {
    [201, 202, 301, 302, 304, 307, 308, 451].into_iter().chain(400..=431).chain(500..=511)
}

#[test]
fn no_status_undoes_a_write_while_all_fail() {
    let app = Application::start();
    let dev = Dev::start(&catalog(&app.policy("maxDelay: 10ms")), &["--members", "1"]);
    app.state().fails_commits = true;
    for (round, status) in statuses().enumerate() {
        app.state().failure = Some(status);
        let before = app.state().failures;
        keys::write(&mut dev.members()[0].connect(), 2 * round..2 * round + 2);
        wait_until(&format!("the status {status}"), || app.state().failures >= before + 5);
        app.state().failure = None;
        flush(&dev);
        assert_eq!(app.state().rows.len(), 2 * round + 2, "{status}");
    }
}

#[test]
fn only_the_change_that_an_application_fails_on_waits() {
    let app = Application::start();
    let dev = Dev::start(&catalog(&app.policy("maxDelay: 10ms")), &["--members", "1"]);
    let member = &dev.members()[0];
    // For 413, the change is at fault.
    for (round, status) in statuses().filter(|&status| status != 413).enumerate() {
        app.state().failure = Some(status);
        let before = app.state().failures;
        assert_eq!(member.say(&format!("MSET bad:{status} poison good:{status} 1")), "OK");
        wait_until(&format!("the others, beside {status}"), || app.state().rows.len() == 2 * round + 1);
        assert!(app.state().failures > before);
        app.state().failure = None;
        flush(&dev);
        assert_eq!(app.state().item(&format!("bad:{status}"))["value"], "poison");
    }
}

#[test]
fn a_bucket_that_refuses_every_write_undoes_none() {
    let s3 = S3::start();
    let dev = Dev::start(&catalog(&s3.policy("maxDelay: 10ms")), &["--members", "1"]);
    keys::write(&mut dev.members()[0].connect(), 0..1);
    flush(&dev);
    let errors = || total(&dev, r#"larder_store_items_total{action="commit",result="error"}"#);
    *s3.forbidden.lock().unwrap() = vec!["PUT"];
    keys::write(&mut dev.members()[0].connect(), 1..3);
    wait_until("the commits to be forbidden", || errors() >= 6.0);
    s3.refusals.store(20, Relaxed);
    s3.forbidden.lock().unwrap().clear();
    wait_until("the flush", || dev.members()[0].say("LARDER.FLUSH") == "OK");
    dev.replace_all(1);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..3);
}

//! An application as a store.

pub mod server;

use larder_e2e::{dev::Dev, keys, kinds, resp::Raw, wait_until};
use redis::TypedCommands;
use serde_json::{Value, json};

use self::server::{Application, TOKEN};
use super::{catalog, flush, replace_all, total};

#[test]
fn every_kind_is_loaded_once_and_committed_in_batches_and_only_a_delete_deletes() {
    let app = Application::start();
    app.state().put("row", "", json!({"fields": {"name": "kettle", "note": null}}));
    let policy = "maxDelay: 1h, warmUp: {when: Never}, classes: [{keyPrefix: 'lock:', write: Never}]";
    let dev = Dev::start(&catalog(&app.policy(policy)), &[]);
    dev.members().iter().for_each(|member| assert_eq!(member.say("HGETALL row"), "name kettle"));
    let (member, mut connection) = (&dev.members()[0], dev.members()[0].connect());
    assert_eq!([member.say("EXISTS absent"), member.say("SET lock:1 mine NX PX 1")], ["0", "OK"]);
    assert_eq!(app.state().asked, ["row", "absent"]);

    (0..3).for_each(|_| keys::write(&mut connection, 0..1000));
    flush(&dev);
    assert_eq!(app.state().changes, 1000, "though it takes only 50 at a time");
    connection.set(b"\xff\0".as_slice(), b"\x01".as_slice()).unwrap();
    kinds::write(&mut Raw::connect(&member.redis), "kind:", 100);
    let expected = kinds::read(&mut Raw::connect(&member.redis), "kind:");
    for command in ["HSET row stock 1", "HSET row price 2", "DEL key:0", "FLUSHDB"] {
        member.say(command);
    }
    assert_eq!(app.state().item("row"), json!({"fields": {"name": "kettle", "price": "2", "stock": "1"}}));
    assert_eq!(app.state().rows[r#"{"base64":"/wA="}"#].1, json!({"value": {"base64": "AQ=="}}));
    assert_eq!(["key:0", "lock:1"].map(|key| app.state().item(key)), [Value::Null, Value::Null]);

    replace_all(&dev);
    keys::assert_intact(&mut dev.members()[0].connect(), 1..1000);
    kinds::assert_same(&mut Raw::connect(&dev.members()[1].redis), "kind:", &expected);
    assert!(!dev.logs().contains(TOKEN));
}

#[test]
fn a_refusal_is_told_a_failure_is_retried_and_a_later_stamp_wins() {
    let app = Application::start();
    app.state().put("theirs", &"7".repeat(32), json!({"value": "kept"}));
    let dev = Dev::start(&catalog(&app.policy("write: Through")), &["--members", "3"]);
    let member = &dev.members()[0];
    assert!(member.say("SET k wrong").contains("that will not do") && member.say("EXISTS k") == "0");
    assert!(member.say("SET theirs mine").contains("another cluster") && member.say("GET theirs") == "kept");

    for (answer, error) in
        [((500, "secret"), "with 500"), ((200, r#"{"items": "secret"}"#), "the contract does not have")]
    {
        app.state().answer = Some(answer);
        let said = member.say("GET other");
        assert!(said.contains(error) && !said.contains("secret"), "{said}");
    }
    let mut writer = Raw::connect(&member.redis);
    writer.begin("SET k right");
    wait_until("the commit to fail", || {
        total(&dev, r#"larder_store_items_total{action="commit",result="error"}"#) > 0.0
    });
    app.state().answer = None;
    assert_eq!((writer.receive().0, app.state().item("k")), ("+OK".into(), json!({"value": "right"})));
}

#[test]
fn members_whose_application_is_not_there_use_anothers() {
    let app = Application::start();
    let mut dev = Dev::start(&catalog(&app.policy("maxDelay: 1h")), &[]);
    (0..30).for_each(|number| app.state().put(&keys::name(number), "", json!({"value": keys::value(number)})));
    let only = dev.members().remove(0);
    app.state().only_for = Some(only.clone());
    wait_until("the idle connections to be closed", || app.connections() == 0);
    let mut connection = dev.members()[1].connect();
    (0..30).for_each(|number| keys::assert_intact(&mut connection, number..number + 1));
    keys::write(&mut connection, 200..400);
    flush(&dev);
    assert_eq!((app.state().changes, dev.warnings()), (200, Vec::new()));

    // As in a rollout, where each member leaves after its application has.
    keys::write(&mut connection, 400..500);
    dev.ask(&["dev", "scale", "1"]).unwrap();
    assert_eq!(dev.members()[0].name, only.name);
    // The dedicated member that has been started has no application either. A handover may repeat a commit.
    flush(&dev);
    for number in 400..500 {
        assert_eq!(app.state().item(&keys::name(number))["value"], keys::value(number));
    }
    assert!(dev.interrupt().success());
}

#[test]
fn last_changes_wait_for_a_pod_when_all_stop_after_their_application() {
    let app = Application::start();
    let dev = Dev::start(&catalog(&app.policy("maxDelay: 1h")), &["--members", "3"]);
    keys::write(&mut dev.members()[0].connect(), 0..200);
    app.state().is_stopped = true;
    dev.ask(&["dev", "scale", "0"]).unwrap();
    assert!(dev.members().is_empty() && app.state().rows.is_empty());

    dev.ask(&["dev", "scale", "2"]).unwrap();
    app.state().only_for = Some(dev.members().remove(0));
    app.state().is_stopped = false;
    flush(&dev);
    for number in 0..200 {
        assert_eq!(app.state().item(&keys::name(number))["value"], keys::value(number));
    }
}

#[test]
fn it_reaches_only_the_hosts_that_are_allowed_and_follows_no_redirect() {
    let app = Application::start();
    // This address leads to the test's own server, and is not one of loopback.
    let elsewhere = catalog(&app.policy("")).replace("localhost", "0.0.0.0");
    let dev = Dev::start(&elsewhere, &["--members", "1", "--allowed-store-hosts", "0.0.0.0:1,*.example"]);
    assert!(dev.members()[0].say("GET k").contains("The host 0.0.0.0 is not allowed") && app.state().routes.is_empty());
    for url in ["http://localhost@0.0.0.0", "http://localhost/?", "http://0.0.0.0#.localhost", "ftp://localhost"] {
        assert!(dev.edit(&elsewhere.replace("http://0.0.0.0", url)).contains("http.url: must be"), "{url}");
    }

    let dev = Dev::start(&elsewhere, &["--members", "1", "--allowed-store-hosts", "0.0.0.0"]);
    assert_eq!(dev.members()[0].say("EXISTS k"), "0");
    app.state().answer = Some((307, ""));
    assert!(dev.members()[0].say("GET other").contains("redirects /load"));
    assert!(app.state().routes.iter().all(|route| route.starts_with("/larder/")));
    dev.edit(&elsewhere.replace(TOKEN, "stale"));
    dev.wait_warning("check the Secret's token");
}

#[test]
fn a_warm_up_that_has_read_an_old_value_undoes_no_write_and_no_delete() {
    let app = Application::start();
    (0..100).for_each(|number| app.state().put(&keys::name(number), "", json!({"value": "old"})));
    app.state().holds_loads = true;
    let dev = Dev::start(&catalog(&app.policy("warmUp: {when: Always}")), &["--members", "1"]);
    wait_until("the load to be held", || app.state().asked.len() >= 100);
    let mut writers = ["SET key:1 new", "DEL key:2"].map(|command| (Raw::connect(&dev.members()[0].redis), command));
    writers.iter_mut().for_each(|(writer, command)| writer.begin(command));
    wait_until("the writes to wait for it", || total(&dev, "larder_load_waiters") == 2.0);
    app.state().holds_loads = false;
    assert_eq!(writers.map(|(mut writer, _)| writer.receive().0), ["+OK", ":1"]);
    flush(&dev);
    wait_until("the rest", || dev.members()[0].say("DBSIZE") == "99");
    assert_eq!(dev.members()[0].say("MGET key:1 key:2 key:3"), "new  old");
}

//! Two clusters with caches of one name on one store.

use larder_e2e::{
    dev::Dev,
    servers::{Postgres, S3},
    wait_until,
};

use super::{catalog, flush};

fn second_is_stopped_until_the_first_has_gone(policy: &str) {
    let mut first = Dev::start(&catalog(policy), &["--members", "2"]);
    assert_eq!(first.members()[0].say("SET key first"), "OK");
    flush(&first);

    let second = Dev::start(&catalog(policy), &["--members", "2"]);
    let member = &second.members()[0];
    second.wait_warning("a cache of this name in another cluster");
    assert_eq!(member.say("GET key"), "first");
    assert!(member.say("SET key second").contains("another cluster"));
    assert_eq!(first.members()[0].say("SET other first"), "OK");
    flush(&first);

    assert!(first.interrupt().success());
    wait_until("the second to take over", || member.say("SET key second") == "OK");
    flush(&second);
    second.replace_all(1);
    assert_eq!(second.members()[0].say("MGET key other"), "second first");
}

#[test]
fn on_one_table() {
    second_is_stopped_until_the_first_has_gone(&Postgres::start().policy(""));
}

#[test]
fn a_cluster_that_replaces_one_which_crashed_refuses_no_write() {
    let postgres = Postgres::start();
    for count in ["1", "2"] {
        let dev = Dev::start(&catalog(&postgres.policy("write: Through")), &["--members", "2"]);
        assert_eq!(dev.members()[0].say("INCR starts"), count);
        dev.replace_all(0);
    }
}

#[test]
fn in_one_folder() {
    second_is_stopped_until_the_first_has_gone(&S3::start().policy(""));
}

//! What no store has is not dropped as if one had it.

use larder_e2e::{
    dev::{Dev, resource},
    servers::{Postgres, S3},
};
use redis::TypedCommands;

use super::{catalog, replace_all, total};

#[test]
fn writes_that_are_never_stored_are_kept_or_refused() {
    for eviction in ["None", "Volatile"] {
        let postgres = Postgres::start();
        let resources = resource("CacheCluster", "shop", "memory: 64Mi")
            + &catalog(&postgres.policy("write: Never"))
                .replace("partitions:", &format!("eviction: {eviction}, partitions:"));
        let dev = Dev::start(&resources, &["--members", "2"]);
        let mut connection = dev.members()[0].connect();
        let value = "v".repeat(15_000);
        let refusal = (0..3000).find_map(|number| Some((number, connection.set(number, &value).err()?)));
        let (taken, error) = refusal.expect("45 MB do not fit");
        assert!(taken > 400 && error.code() == Some("OOM"), "{taken}: {error}");
        // New copies know that too.
        dev.ask(&["dev", "rollout"]).unwrap();
        let mut connection = dev.members()[0].connect();
        for number in 0..taken {
            assert!(connection.get(number).unwrap().is_some_and(|found| found == value), "{number} of {taken}");
        }
        assert_eq!(total(&dev, "larder_evicted_items"), 0.0);
    }
}

fn functions_and_scripts_outlive_every_member(policy: &str) {
    let library =
        |name: &str| format!("#!lua name={name}\nredis.register_function('{name}', function() return 42 end)");
    let dev = Dev::start(&catalog(policy), &["--members", "2"]);
    let member = &dev.members()[0];
    for name in ["kept", "deleted"] {
        assert_eq!(member.cli(&["FUNCTION", "LOAD", &library(name)]), name);
    }
    assert_eq!(member.say("FUNCTION DELETE deleted"), "OK");
    let script = member.cli(&["SCRIPT", "LOAD", "return 41"]);
    replace_all(&dev);
    for member in dev.members() {
        assert_eq!([member.say("FCALL kept 0"), member.say(&format!("EVALSHA {script} 0"))], ["42", "41"]);
        assert!(member.say("FCALL deleted 0").contains("not found") && member.say("DBSIZE") == "0");
    }

    assert_eq!(["SCRIPT FLUSH", "FUNCTION FLUSH"].map(|flush| dev.members()[0].say(flush)), ["OK", "OK"]);
    replace_all(&dev);
    let member = &dev.members()[0];
    assert!(member.say("FCALL kept 0").contains("not found") && member.say(&format!("SCRIPT EXISTS {script}")) == "0");
}

#[test]
fn a_table_keeps_functions_and_scripts() {
    functions_and_scripts_outlive_every_member(&Postgres::start().policy(""));
}

#[test]
fn a_bucket_keeps_functions_and_scripts() {
    functions_and_scripts_outlive_every_member(&S3::start().policy(""));
}

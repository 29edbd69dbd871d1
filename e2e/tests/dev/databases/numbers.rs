//! Adding and deleting caches hides no keys, and sends no client to another cache.

use larder_e2e::{
    dev::{Dev, cache, http},
    wait_until,
};
use serde_json::{Value, json};

use super::select;

/// Each cache's name and number, as the first member has them.
fn numbers(dev: &Dev) -> Value {
    let (_, body) = http(&dev.members()[0].http, "GET /v1/caches HTTP/1.1", b"");
    let listed: Value = serde_json::from_str(&body).unwrap();
    let caches = listed["caches"].as_array().unwrap();
    caches.iter().map(|cache| (cache["name"].as_str().unwrap(), cache["redisDatabase"].clone())).collect()
}

fn small(name: &str, spec: &str) -> String {
    cache(name, &format!("partitions: 8, {spec}"))
}

#[test]
fn claim_is_refused_until_the_database_is_empty() {
    let dev = Dev::start(&small("main", ""), &["--members", "2"]);
    let address = &dev.members()[0].redis;
    let mut client = select(address, 1);
    client.say("SET job waiting");
    let mut blocked = select(address, 1);
    blocked.begin("BLPOP queue 0");
    let mut watching = select(address, 1);
    watching.say("WATCH balance");

    dev.edit(&(small("main", "") + &small("jobs", "redisDatabase: 1")));
    dev.wait_warning("Database 1 is built in");
    assert_eq!(client.say("GET job"), "'waiting'");
    assert_eq!(numbers(&dev), json!({"main": 0, "jobs": null}));

    client.say("DEL job");
    wait_until("the cache to get its number", || numbers(&dev)["jobs"] == 1);
    client.say("SET balance 5");
    assert_eq!(http(&dev.members()[0].http, "GET /v1/caches/jobs/keys/balance HTTP/1.1", b"").1, "5");
    client.say("RPUSH queue next");
    assert_eq!(blocked.receive().to_string(), "*2 'queue' 'next'");
    watching.say("MULTI");
    watching.say("SET balance 0");
    assert_eq!(watching.say("EXEC"), "*-1");
}

#[test]
fn claim_hides_no_write_that_races_with_it() {
    let dev = Dev::start(&small("main", ""), &["--members", "2"]);
    let mut resources = small("main", "");
    for number in 1..6 {
        let name = format!("cache-{number}");
        let mut client = select(&dev.members()[1].redis, number);
        resources += &small(&name, &format!("redisDatabase: {number}"));
        dev.edit(&resources);
        // The database is empty between the rounds, and so is closed at a moment that the client cannot know.
        wait_until("the cache to get its number", || {
            let written = retry(|| client.say("MSET a 1 b 2"));
            assert_eq!((written, retry(|| client.say("MGET a b"))), ("+OK".into(), "*2 '1' '2'".into()));
            retry(|| client.say("DEL a b"));
            numbers(&dev)[&name] == number
        });
    }
}

fn retry(mut command: impl FnMut() -> String) -> String {
    larder_e2e::wait_for("the database to open", || Some(command()).filter(|reply| !reply.contains("TRYAGAIN")))
}

#[test]
fn deleted_cache_gives_its_number_to_no_other() {
    let dev = Dev::start(&(small("first", "") + &small("second", "")), &["--members", "2"]);
    let member = &dev.members()[0];
    let [mut zero, mut two] = [0, 2].map(|database| select(&member.redis, database));
    zero.say("SET owner first");
    two.say("SET job waiting");
    http(&member.http, "PUT /v1/caches/second/keys/owner HTTP/1.1", b"second");

    dev.edit(&small("second", ""));
    dev.wait_warning("built-in databases that may hold keys: 2.");
    assert_eq!(retry(|| two.say("GET job")), "'waiting'");

    two.say("FLUSHDB");
    wait_until("the cache to go", || numbers(&dev) == json!({"second": null}));
    assert_eq!([zero.say("GET owner"), zero.say("SET owner zero"), two.say("SET job next")], ["$-1", "+OK", "+OK"]);
    assert_eq!(http(&member.http, "GET /v1/caches/second/keys/owner HTTP/1.1", b"").1, "second");
}

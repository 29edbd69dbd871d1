//! What a full cache gives up by default, and what it keeps.

use larder_e2e::{
    dev::{Dev, cache, resource},
    kinds::send_all,
    resp::Raw,
    servers::Postgres,
};

use super::{to, with_memory};

const JOBS: usize = 100;
/// More than twice what a member of 64Mi holds.
const PAGES: usize = 2000;

fn page() -> String {
    "x".repeat(40_000)
}

fn total(dev: &Dev, metric: &str) -> f64 {
    dev.members().iter().map(|member| member.metric(metric)).sum()
}

fn write_jobs(connection: &mut Raw) {
    let job = |number| [format!("RPUSH job:queue:{number} {number}"), format!("HSET job:data:{number} to someone")];
    send_all(connection, (0..JOBS).flat_map(job));
}

/// How many of the lists and hashes are there.
fn jobs_left(connection: &mut Raw) -> String {
    let keys = String::from_iter((0..JOBS).map(|number| format!(" job:queue:{number} job:data:{number}")));
    connection.say(&format!("EXISTS{keys}"))
}

fn write_pages(connection: &mut Raw, options: &str) {
    let page = page();
    send_all(connection, (0..PAGES).map(|number| format!("SET page:{number} {page}{options}")));
}

/// Writes items without a TTL until one is refused. Returns how many were taken, and the refusal.
fn fill(connection: &mut Raw, prefix: &str) -> (usize, String) {
    let page = page();
    let mut replies = (0..PAGES).map(|number| (number, connection.say(&format!("SET {prefix}{number} {page}"))));
    replies.find(|(_, reply)| reply != "+OK").expect("the cache never filled")
}

/// Whether that many pages take most of a member's budget, so that all else has made room for them.
fn fill_the_budget(dev: &Dev, pages: usize) -> bool {
    (pages * page().len()) as f64 > 0.8 * dev.members()[0].metric("larder_budget_bytes")
}

fn assert_all_there(connection: &mut Raw, prefix: &str, count: usize) {
    let keys = String::from_iter((0..count).map(|number| format!(" {prefix}{number}")));
    assert_eq!(connection.say(&format!("EXISTS{keys}")), format!(":{count}"));
}

#[test]
fn default_keeps_jobs_and_then_refuses_writes() {
    let dev = with_memory(64, "partitions: 64", "2");
    let mut connection = to(&dev.members()[0]);
    write_jobs(&mut connection);
    write_pages(&mut connection, " EX 9000");
    assert!(total(&dev, "larder_evicted_items_total") > 500.0);
    assert_eq!(jobs_left(&mut connection), ":200");

    let (taken, refusal) = fill(&mut connection, "lasting:");
    assert!(refusal.starts_with("-OOM command not allowed") && refusal.contains("`eviction: Adaptive`"), "{refusal}");
    assert!(fill_the_budget(&dev, taken), "{taken}");
    assert_all_there(&mut connection, "lasting:", taken);
    assert_eq!(jobs_left(&mut connection), ":200");
    assert_eq!(total(&dev, "larder_evicted_lasting_items_total"), 0.0);
}

#[test]
fn default_evicts_what_the_store_has_and_nothing_that_it_lacks() {
    let postgres = Postgres::start();
    // Pinned items are not offloaded, so only eviction can make room.
    let policy = "write: Behind, offload: {rules: [{keyPrefix: 'page:', action: Pin}]}, \
                  classes: [{keyPrefix: 'job:', write: Never}, {tag: scratch, write: Never}]";
    let resources = resource("CacheCluster", "shop", "memory: 64Mi")
        + &cache("catalog", "tierPolicy: store, partitions: 64")
        + &postgres.policy(policy);
    let dev = Dev::start(&resources, &["--members", "2"]);
    let mut connection = to(&dev.members()[0]);
    write_jobs(&mut connection);
    assert_eq!(connection.say("LARDER.SET tagged 1 TAGS scratch"), "+OK");
    write_pages(&mut connection, "");
    assert!(total(&dev, "larder_evicted_items_total") > 500.0);

    // Unstored items push out all that is stored, and then nothing more.
    let (taken, refusal) = fill(&mut connection, "job:large:");
    assert!(fill_the_budget(&dev, taken) && refusal.starts_with("-OOM"), "after {taken}: {refusal}");
    assert_all_there(&mut connection, "job:large:", taken);
    assert_all_there(&mut connection, "page:", PAGES);
    assert_eq!([jobs_left(&mut connection), connection.say("GET tagged")], [":200", "'1'"]);
    assert_eq!(total(&dev, "larder_evicted_lasting_items_total"), 0.0);
}

#[test]
fn lasting_evictions_are_counted_apart() {
    let dev = with_memory(64, "partitions: 64, eviction: LRU", "2");
    let mut connection = to(&dev.members()[0]);
    write_jobs(&mut connection);
    let expiring = [
        "RPUSH list a",
        "XADD stream * a 1",
        "SADD set a",
        "EXPIRE list 9000",
        "EXPIRE stream 9000",
        "EXPIRE set 9000",
    ];
    send_all(&mut connection, expiring.map(String::from));
    write_pages(&mut connection, " EX 9000");
    assert_eq!([jobs_left(&mut connection), connection.say("EXISTS list stream set")], [":0", ":0"]);
    assert_eq!(total(&dev, r#"larder_evicted_lasting_items_total{cache="zero"}"#), 202.0);
}

#[test]
fn item_that_gains_a_ttl_can_be_evicted() {
    let dev = with_memory(64, "partitions: 64", "1");
    let mut connection = to(&dev.members()[0]);
    // Eviction has begun, so its queues are no longer built from the table.
    write_pages(&mut connection, " EX 9000");
    let (taken, _) = fill(&mut connection, "first:");
    send_all(&mut connection, (0..taken).map(|number| format!("EXPIRE first:{number} 9000")));
    larder_e2e::wait_until("there to be room", || connection.say("SET room 1") == "+OK");
    let (more, _) = fill(&mut connection, "second:");
    assert!(more > taken / 2, "{more} of {taken}");
}

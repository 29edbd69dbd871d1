//! Every kind through failover, handover, stores, the disk, expiry and eviction.

use larder_e2e::{
    dev::{Dev, cache, resource},
    kinds::{self, KINDS, adding, send_all},
    resp::Reply,
    servers::{Postgres, S3},
};

use super::{info, ordinary, to, with_memory};

/// Packed values, and ones that are changed in place.
const SIZES: [(&str, usize); 2] = [("small:", 8), ("large:", 3000)];
const DEADLINE: &str = "HEXPIRETIME large:hash FIELDS 1 element:00000005";

fn write(dev: &Dev) -> Vec<Vec<Reply>> {
    let mut connection = to(&dev.members()[0]);
    SIZES.iter().for_each(|&(prefix, elements)| kinds::write(&mut connection, prefix, elements));
    assert_eq!(connection.say("HEXPIREAT large:hash 4102444800 FIELDS 1 element:00000005"), "*1 :1");
    Vec::from_iter(SIZES.map(|(prefix, _)| kinds::read(&mut connection, prefix)))
}

fn assert_same(dev: &Dev, expected: &[Vec<Reply>]) {
    let mut connection = to(&dev.members()[1]);
    SIZES
        .iter()
        .zip(expected)
        .for_each(|((prefix, _), expected)| kinds::assert_same(&mut connection, prefix, expected));
    assert_eq!(connection.say(DEADLINE), "*1 :4102444800");
}

#[test]
fn every_kind_outlasts_the_loss_of_each_zone_and_a_rollout() {
    let dev = ordinary();
    let expected = write(&dev);
    for zone in ["a", "b", "c"] {
        dev.kill_zone(zone);
        dev.wait_healed(4);
        assert_same(&dev, &expected);
        dev.ask(&["dev", "scale", "6"]).unwrap();
    }
    dev.ask(&["dev", "rollout"]).unwrap();
    assert_same(&dev, &expected);
}

fn comes_back_from(policy: &str) {
    let dev = Dev::start(&(cache("zero", "tierPolicy: store, partitions: 16") + policy), &["--members", "3"]);
    let expected = write(&dev);
    assert_eq!(dev.members()[0].say("LARDER.FLUSH"), "OK");
    dev.replace_all(2);
    // A change must load the value first.
    let mut connection = to(&dev.members()[0]);
    assert_eq!([connection.say("RPUSH large:list last"), connection.say("RPOP large:list")], [":3001", "'last'"]);
    assert_same(&dev, &expected);
    assert_eq!(connection.say("DBSIZE"), ":12");
}

#[test]
fn every_kind_comes_back_from_postgres() {
    let postgres = Postgres::start();
    comes_back_from(&postgres.policy("write: Behind"));
}

#[test]
fn every_kind_comes_back_from_archives() {
    let s3 = S3::start();
    comes_back_from(&s3.policy("write: Behind"));
}

#[test]
fn every_kind_comes_back_from_the_disk() {
    let resources = resource("CacheCluster", "shop", "memory: 64Mi")
        + &cache("zero", "tierPolicy: store, partitions: 16")
        + &resource("TierPolicy", "store", "tiers: [{disk: {size: 1Gi}}]");
    let dev = Dev::start(&resources, &["--members", "2"]);
    let expected = write(&dev);
    let (member, filler) = (dev.members().remove(0), "x".repeat(20_000));
    send_all(&mut to(&member), (0..4000).map(|number| format!("SET filler:{number} {filler}")));
    assert!(member.metric("larder_disk_bytes") > 40e6);
    assert_same(&dev, &expected);
    dev.ask(&["dev", "rollout"]).unwrap();
    assert_same(&dev, &expected);
}

#[test]
fn fields_and_keys_expire_unread_and_say_so() {
    let dev = ordinary();
    let members = dev.members();
    let (mut writer, mut listener) = (to(&members[0]), to(&members[1]));
    for kind in KINDS {
        send_all(&mut writer, (0..2000).map(|number| adding(kind, kind, number)));
    }
    assert_eq!(listener.say("SUBSCRIBE __keyevent@0__:hexpired"), "*3 'subscribe' '__keyevent@0__:hexpired' :1");
    assert_eq!(writer.say("HPEXPIRE hash 50 FIELDS 2 element:00000001 none"), "*2 :1 :-2");
    assert_eq!(listener.receive().to_string(), "*3 'message' '__keyevent@0__:hexpired' 'hash'");
    members.iter().for_each(|member| assert_eq!(member.say("HLEN hash"), "1999"));

    listener.say("SUBSCRIBE __keyevent@0__:expired");
    send_all(&mut writer, KINDS.map(|kind| format!("PEXPIRE {kind} 50")));
    let mut expired = KINDS.map(|_| listener.receive().1[2].0.replace('\'', ""));
    expired.sort_by_key(|key| KINDS.iter().position(|kind| kind == key));
    assert_eq!(expired, KINDS);
}

#[test]
fn volatile_eviction_spares_what_has_no_ttl_and_refuses_writes_when_only_that_is_left() {
    let dev = with_memory(64, "eviction: Volatile", "3");
    let (member, filler) = (dev.members().remove(0), "x".repeat(20_000));
    let (expected, mut connection) = (write(&dev), to(&member));
    send_all(&mut connection, ["small:", "large:"].map(|prefix| format!("PERSIST {prefix}set")));
    send_all(&mut connection, (0..6000).map(|number| format!("SET cached:{number} {filler} EX 9000")));
    assert!(member.metric("larder_evicted_items_total") > 0.0);
    send_all(&mut connection, ["small:", "large:"].map(|prefix| format!("EXPIREAT {prefix}set 4102444800")));
    assert_same(&dev, &expected);
    assert!(info(&member, "maxmemory_policy").starts_with("volatile-"));

    let mut replies = (0..6000).map(|number| connection.say(&format!("SET lasting:{number} {filler}")));
    assert!(replies.find(|reply| reply != "+OK").unwrap().starts_with("-OOM"));
    assert_eq!(connection.say("EXISTS lasting:0 large:list large:stream"), ":3");
}

#[test]
fn collections_are_evicted_like_other_items() {
    let dev = with_memory(64, "eviction: Adaptive", "2");
    let (mut connection, filler) = (to(&dev.members()[0]), "x".repeat(2000));
    send_all(&mut connection, (0..40_000).map(|number| format!("RPUSH list:{} {filler}", number / 100)));
    assert_eq!([connection.say("LLEN list:0"), connection.say("LLEN list:399")], [":0", ":100"]);
    super::assert_peak_under(&dev.members(), 64);
}

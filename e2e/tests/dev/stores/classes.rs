//! Junk and precious keys in one cache.

use std::collections::BTreeSet;

use larder_e2e::{
    dev::{Dev, resource},
    keys,
    resp::Raw,
    servers::Postgres,
    tagged, wait_until,
};
use redis::TypedCommands;

use super::{catalog, done, edit_everywhere, flush, replace_all, total};

fn resources(postgres: &Postgres, spec: &str) -> String {
    let classes = "classes: [{region: junk, write: Never}, {tag: scratch, write: Never}, \
                   {keyPrefix: 'order:', write: Through}, {tag: money, write: Through}]";
    catalog(&postgres.policy(&format!("{classes}, {spec}")))
        + &resource("CacheRegion", "junk", "cache: catalog, keyPrefix: 'junk:'")
}

fn stored(postgres: &Postgres) -> String {
    postgres.sql("SELECT string_agg(encode(key, 'escape'), ' ' ORDER BY key) FROM items WHERE value IS NOT NULL")
}

#[test]
fn what_is_written_through_is_stored_before_its_reply_whatever_the_policys_mode() {
    for mode in ["Behind", "OnOffload"] {
        let postgres = Postgres::start();
        let dev = Dev::start(&resources(&postgres, &format!("write: {mode}, maxDelay: 1h")), &[]);
        let member = &dev.members()[0];
        assert_eq!(member.say("SET order:1 a"), "OK");
        assert_eq!(stored(&postgres), "order:1");
        tagged::write(member, 0..1, &["money/eur"]);
        assert_eq!(stored(&postgres), "key:0 order:1");
        let mut connection = member.connect();
        redis::pipe().atomic().set("order:2", "b").set("order:3", "c").del("order:1").exec(&mut connection).unwrap();
        assert_eq!(member.cli(&["EVAL", "return redis.call('INCR', KEYS[1])", "1", "order:4"]), "1");
        assert_eq!((connection.del(keys::name(0)).unwrap(), &*stored(&postgres)), (1, "order:2 order:3 order:4"));

        // While the store takes nothing, only these wait, and no read shows them.
        let (lock, mut writer, mut reader) = (
            postgres.hold("LOCK items IN SHARE MODE"),
            Raw::connect(&member.redis),
            Raw::connect(&dev.members()[1].redis),
        );
        writer.begin("SET order:2 newer");
        wait_until("the write to arrive", || total(&dev, "larder_dirty_items") > 0.0);
        reader.begin("GET order:2");
        redis::pipe().atomic().set("plain", 1).set("other", 2).exec(&mut connection).unwrap();
        assert_eq!(member.say("GET plain"), "1");
        for waiting in [&writer, &reader].map(|it| it.0.get_ref()) {
            waiting.set_nonblocking(true).unwrap();
            assert!(waiting.peek(&mut [0]).is_err(), "it has been answered");
            waiting.set_nonblocking(false).unwrap();
        }
        drop(lock);
        assert_eq!([writer.receive().0, reader.receive().0], ["+OK", "'newer'"]);
    }
}

#[test]
fn what_is_never_stored_is_listed_and_cleared_and_brings_no_older_value_back() {
    let postgres = Postgres::start();
    let dev = Dev::start(&resources(&postgres, "write: Through"), &[]);
    let (member, mut connection) = (&dev.members()[0], dev.members()[0].connect());
    let fill = || {
        (0..50).for_each(|number| assert!(member.connect().set_nx(format!("junk:{number}"), 1).unwrap()));
        keys::write(&mut member.connect(), 0..3);
        tagged::write(member, 1..3, &["scratch"]);
    };
    fill();
    flush(&dev);
    assert_eq!(
        (done(&dev, "load"), &*stored(&postgres), &*postgres.sql("SELECT count(*) FROM items WHERE cache = 'catalog'")),
        (0, "key:0", "3")
    );
    let scanned = Vec::from_iter(connection.scan::<String>().unwrap().map(Result::unwrap));
    assert_eq!((scanned.len(), BTreeSet::from_iter(&scanned).len(), &*member.say("DBSIZE")), (53, 53, "53"));
    assert!((0..20).all(|_| scanned.contains(&member.say("RANDOMKEY"))));
    assert_eq!(tagged::clear(member, tagged::any_of(&["scratch"])), 2);
    assert_eq!(["FLUSHDB", "DBSIZE", "EXISTS junk:1 key:0"].map(|it| member.say(it)), ["OK", "0", "0"]);

    fill();
    flush(&dev);
    replace_all(&dev);
    let member = &dev.members()[0];
    assert_eq!(["KEYS *", "EXISTS key:1 junk:1", "SET junk:1 a"].map(|it| member.say(it)), ["key:0", "0", "OK"]);
    edit_everywhere(&dev, &catalog(&postgres.policy("write: Through")));
    assert_eq!(["EXISTS junk:1", "FLUSHDB", "EXISTS junk:1"].map(|it| member.say(it)), ["1", "OK", "0"]);
}

#[test]
fn junk_is_evicted_where_other_items_are_offloaded() {
    let postgres = Postgres::start();
    let dev = Dev::start(
        &(resource("CacheCluster", "shop", "memory: 64Mi")
            + &resources(&postgres, "").replace("cluster: shop", "cluster: shop, eviction: Adaptive")),
        &["--members", "2"],
    );
    let (mut connection, value) = (dev.members()[0].connect(), "v".repeat(20_000));
    keys::write(&mut connection, 0..1000);
    (0..3000).for_each(|number| connection.set(format!("junk:{number}"), &value).unwrap());
    assert!(total(&dev, "larder_evicted_items") > 1000.0);
    keys::assert_intact(&mut connection, 0..1000);
    flush(&dev);
    assert_eq!(postgres.sql("SELECT count(*) FROM items WHERE cache = 'catalog'"), "1000");
    let left = |name: &&str| name.starts_with("junk:");
    let listed = dev.members()[0].say("KEYS *");
    assert!(
        listed.split(' ').rfind(left).is_some_and(|name| connection.get(name).unwrap().is_none_or(|it| it == value))
    );
}

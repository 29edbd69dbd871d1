//! `DUMP`, `RESTORE` and `larder import`, with real servers at the other end.

use larder_e2e::{
    dev::{connect, larder},
    kinds::{self, KINDS},
    resp::Raw,
    run,
    servers::Redis,
};

use super::{ordinary, to};

/// The last has dumps that are too long to restore at once.
const SIZES: [(&str, usize); 3] = [("small:", 8), ("medium:", 700), ("large:", 30_000)];

/// Redis before 7.2 takes no dump of that release.
fn moves_in(redis: &Redis, and_out: bool) {
    let (dev, mut source) = (ordinary(), Raw::connect(&redis.address));
    let member = dev.members().remove(0);
    SIZES.iter().for_each(|&(prefix, elements)| kinds::write(&mut source, prefix, elements));
    let others =
        "SADD numbers 1 -70000 5000000000|RPUSH mixed 1 -300 x 9223372036854775807|SET kept theirs|PFADD sketch a b c";
    kinds::send_all(&mut source, others.split('|').map(String::from));
    assert_eq!(member.say("SET kept ours"), "OK");

    let import =
        |flags: &[&str]| run(larder().args(["import", "--from", &redis.address, "--to", &member.redis]).args(flags));
    let report = import(&[]).unwrap();
    assert!(report.contains("21"), "{report}");
    let mut target = to(&member);
    let expected = SIZES.map(|(prefix, _)| kinds::read(&mut source, prefix));
    SIZES.iter().zip(&expected).for_each(|((prefix, _), expected)| kinds::assert_same(&mut target, prefix, expected));
    for read in ["SMEMBERS numbers", "LRANGE mixed 0 -1", "PFCOUNT sketch"] {
        assert_eq!(target.say(read), source.say(read));
    }
    assert_eq!(member.say("GET kept"), "ours");
    import(&["--replace", "--match", "k*"]).unwrap();
    assert_eq!(member.say("GET kept"), "theirs");

    let [mut ours, mut theirs] = [&member.redis, &redis.address].map(|address| connect(address).unwrap());
    assert_eq!(source.say("FLUSHALL"), "+OK");
    for ((prefix, _), expected) in SIZES.iter().zip(&expected).take(if and_out { 2 } else { 0 }) {
        for key in KINDS.map(|kind| format!("{prefix}{kind}")) {
            let payload: Vec<u8> = redis::cmd("DUMP").arg(&key).query(&mut ours).unwrap();
            redis::cmd("RESTORE").arg((&key, 0, payload)).exec(&mut theirs).unwrap();
        }
        source.say(&format!("EXPIREAT {prefix}set 4102444800"));
        kinds::assert_same(&mut source, prefix, expected);
    }
}

#[test]
fn a_running_redis_is_imported() {
    moves_in(&Redis::start(), false);
}

#[test]
#[ignore = "make test-servers runs it"]
fn so_are_later_ones_and_valkey_which_take_our_dumps_too() {
    ["redis-server-7.4", "valkey-server-9.1"].into_iter().for_each(|name| moves_in(&Redis::start_version(name), true));
}

#[test]
#[ignore = "make test-servers runs it"]
fn the_deadlines_of_fields_are_imported() {
    let dev = ordinary();
    let member = dev.members().remove(0);
    for name in ["redis-server-7.4", "valkey-server-9.1"] {
        let redis = Redis::start_version(name);
        let mut source = Raw::connect(&redis.address);
        for (key, fields) in [("few", 3), ("many", 20_000)] {
            kinds::send_all(&mut source, (0..fields).map(|number| kinds::adding("hash", key, number)));
            assert_eq!(source.say(&format!("HEXPIREAT {key} 4102444800 FIELDS 1 element:00000001")), "*1 :1");
        }
        run(larder().args(["import", "--replace", "--from", &redis.address, "--to", &member.redis])).unwrap();
        for key in ["few", "many"] {
            let deadlines = to(&member).say(&format!("HEXPIRETIME {key} FIELDS 2 element:00000001 element:00000002"));
            assert_eq!(deadlines, "*2 :4102444800 :-1", "{key} from {name}");
        }
    }
}

#[test]
fn a_damaged_dump_and_a_source_that_is_not_there_are_clear_errors() {
    let dev = super::with_memory(256, "copies: 1", "1");
    let member = dev.members().remove(0);
    let mut connection = member.connect();
    assert_eq!(member.say("RPUSH list a b"), "2");
    let mut payload: Vec<u8> = redis::cmd("DUMP").arg("list").query(&mut connection).unwrap();
    payload[3] ^= 1;
    let error = redis::cmd("RESTORE").arg(("list", 0, payload, "REPLACE")).exec(&mut connection).unwrap_err();
    assert!(error.to_string().contains("checksum"), "{error}");
    assert_eq!(member.say("LLEN list"), "2");

    let from = format!("redis://:hunter2@127.0.0.1:{}", larder_e2e::free_ports(1));
    let error = run(larder().args(["import", "--from", &from, "--to", &member.redis])).unwrap_err();
    assert!(error.contains("cannot connect") && !error.contains("hunter2"), "{error}");
}

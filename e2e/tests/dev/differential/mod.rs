//! Random commands, sent to Redis and to the members of a cluster in turn. `LARDER_SEED` replays or varies them.

mod kinds;

use larder_e2e::{
    dev::{Dev, cache},
    resp::{Raw, Reply},
    servers::Redis,
};

/// A word in capitals is drawn from [`draw`]. `K` is any key, and `T` one of those that share a hash tag.
const COMMANDS: &str = "
    get K | set K V | set K V O O | set K V ex S | set K V exat A O | setnx K V | setex K S V | psetex K 900000000 V | getset K V | getdel K
    getex K | getex K persist | getex K exat A | mget K K K | mset K V K V | msetnx T V T V | incr K | decr K | incrby K N
    decrby K N | incrbyfloat K F | append K V | strlen K | getrange K N N | substr K N N | setrange K I V
    del K K | unlink K | exists K K K | touch K | type K | rename K K | renamenx K K | copy K K | copy K K replace
    copy K K db 1 | move K 1 | expireat K A | expireat K A E | pexpireat K N | expire K S E | persist K | expiretime K | ttl K
    hset K M V | hset K M V M V | hsetnx K M V | hmset K M V | hget K M | hmget K M M | hexists K M | hstrlen K M | hdel K M M
    hincrby K M N | hincrbyfloat K M F | hlen K | hgetall K | hkeys K | hvals K | hscan K 0 match P | hrandfield K 99
    sadd K M M | srem K M | smembers K | sismember K M | smismember K M M | scard K | spop K 99 | srandmember K 99 | sscan K 0
    zadd K F M | zadd K F M F M | zadd K Z Z F M | zincrby K F M | zrem K M M | zscore K M | zmscore K M M | zcard K
    zcount K B B | zrank K M | zrevrank K M | zrange K N N | zrange K N N rev withscores | zrevrange K N N
    zrange K B B byscore limit I N | zrangebyscore K B B withscores | zrevrangebyscore K B B | zremrangebyscore K B B
    zremrangebyrank K N N | zscan K 0 | keys P | dbsize | eval L 2 T T V | eval L 2 T T N | get | set K | nonsense K";

const SCRIPTS: [&str; 10] = [
    "return {KEYS[1], ARGV[1], 3.7, true, false, nil, 1}",
    "redis.call('set', KEYS[1], ARGV[1]); return redis.call('get', KEYS[2])",
    "return {redis.pcall('incrby', KEYS[1], ARGV[1]), redis.call('type', KEYS[1])}",
    "redis.call('del', KEYS[2])\nlocal all = redis.call('hgetall', KEYS[1])\nreturn all",
    "if redis.call('exists', KEYS[1]) == 1 then return redis.call('rename', KEYS[1], KEYS[2]) end",
    "return cjson.encode(cjson.decode('[1, {\"a\": null}, \"x\"]')) .. redis.sha1hex(ARGV[1]) .. bit.band(7, 12)",
    "return {string.gsub(ARGV[1], '%d+', '<%0>'), string.match(ARGV[1], '^(%a)(.-)$')}",
    "error('boom ' .. ARGV[1])",
    "return missing",
    "return redis.call('nonsense')",
];

fn draw(symbol: &str, rng: &mut fastrand::Rng) -> String {
    let choices = match symbol {
        "K" => "a b c d e f {t}a {t}b {t}c",
        "T" => "{t}a {t}b {t}c",
        "M" => "x y z w",
        "V" => "hello 7 -3 1.5 0 4611686018 a\r\nb ",
        "N" => "0 1 2 -1 -2 5 -7 x",
        "I" => "0 1 3",
        "F" => "1 2.5 -0.25 3e2 0 x",
        "B" => "0 (1 2.5 -inf +inf (300 x",
        "O" => "nx xx get keepttl get",
        "E" => "nx xx",
        "Z" => "nx xx gt lt ch incr",
        "P" => "* [a-x] {t}? y",
        "A" => "4102444800 4102444900 1",
        "S" => "900000 0",
        "L" => return SCRIPTS[rng.usize(..SCRIPTS.len())].into(),
        word => word,
    };
    rng.choice(Vec::from_iter(choices.split(' '))).unwrap().into()
}

/// Takes out what Redis does not promise, or what depends on the moment.
fn settle(name: &str, mut reply: Reply) -> Reply {
    match name {
        "smembers" | "spop" | "srandmember" | "hrandfield" | "keys" => reply.1.sort(),
        "sscan" if reply.1.len() == 2 => reply.1[1].1.sort(),
        "ttl" | "expiretime" if reply.0.len() > 5 && !reply.0.starts_with(":4102444") => reply.0 = ":later".into(),
        _ => {}
    }
    reply
}

#[test]
fn random_commands_get_the_replies_that_redis_gives() {
    compare_with_redis(2);
}

/// A write to such a copy takes a shorter way.
#[test]
fn so_they_do_where_each_partition_has_one_copy() {
    compare_with_redis(1);
}

fn compare_with_redis(copies: usize) {
    let seed = std::env::var("LARDER_SEED").map_or(1, |seed| seed.parse().unwrap());
    let resources = cache("zero", &format!("copies: {copies}, partitions: 16"))
        + &cache("one", &format!("copies: {copies}, partitions: 1, redisDatabase: 1"));
    let (redis, dev, mut rng) =
        (Redis::start(), Dev::start(&resources, &["--members", "3"]), fastrand::Rng::with_seed(seed));
    let mut pairs =
        Vec::from_iter(dev.members().iter().map(|member| [&member.redis, &redis.address].map(|at| Raw::connect(at))));
    pairs[0].iter_mut().for_each(|connection| _ = connection.say("HELLO 3"));
    let (templates, mut differences) = (Vec::from_iter(COMMANDS.trim().split(['|', '\n'])), Vec::new());
    let command = |rng: &mut fastrand::Rng, on_one_partition: bool| loop {
        let template = rng.choice(&templates).unwrap().trim();
        let is_whole_cache = ["keys", "dbsize", "move", "db 1"].iter().any(|word| template.contains(word));
        if !(on_one_partition && is_whole_cache) {
            let symbols =
                template.split(' ').map(|symbol| if on_one_partition && symbol == "K" { "T" } else { symbol });
            break Vec::from_iter(symbols.map(|symbol| draw(symbol, rng)));
        }
    };
    for _ in 0..6000 {
        let words = |text: &str| Vec::from_iter(text.split(' ').map(String::from));
        let (kind, member) = (rng.u8(..100), rng.usize(..3));
        let mut batch: Vec<_> = (0..rng.usize(1..4)).map(|_| command(&mut rng, kind < 5)).collect();
        match kind {
            0..5 => {
                let before = [
                    words("set {t}a first"),
                    words("watch {t}a"),
                    words(["get {t}a", "set {t}a other"][rng.usize(..2)]),
                ];
                batch = [&before[..], &[words("multi")], &batch, &[words("exec")]].concat();
            }
            5..12 => {
                batch = [&[words("multi")], &batch[..], &[words(["exec", "exec", "discard"][rng.usize(..3)])]].concat()
            }
            12 => batch = vec![words(["flushdb", "flushall"][rng.usize(..2)])],
            13 => batch = ["set a 9223372036854775807", "incr a", "decrby a -1", "decr a", "del a"].map(words).into(),
            _ => {}
        }
        // Redis counts a key that was set to expire in the past, until something looks at it.
        for at in (0..batch.len()).rev() {
            if batch[at][0] == "dbsize" {
                batch.insert(at, words("exists a b c d e f {t}a {t}b {t}c"));
            }
        }
        let [ours, theirs] = pairs[member].each_mut().map(|connection| {
            batch.iter().for_each(|words| connection.send(words));
            let queued = batch.iter().skip_while(|words| words[0] != "multi").skip(1);
            let reply = |words: &Vec<String>| match connection.receive() {
                Reply(line, all) if words[0] == "exec" => {
                    Reply(line, queued.clone().zip(all).map(|(it, one)| settle(&it[0], one)).collect())
                }
                reply => settle(&words[0], reply),
            };
            Vec::from_iter(batch.iter().map(reply).map(|reply| reply.to_string()))
        });
        if ours != theirs {
            differences.push(format!("{batch:?}\n   ours: {ours:?}\n  Redis: {theirs:?}"));
            pairs[member].iter_mut().for_each(|connection| _ = connection.say("flushall"));
        }
    }
    assert!(
        differences.is_empty(),
        "{} differ, with seed {seed}:\n{}",
        differences.len(),
        differences[..differences.len().min(12)].join("\n")
    );
}

#[test]
fn keyspace_events_are_those_of_redis() {
    compare_events(3);
    compare_events(1);
}

fn compare_events(members: usize) {
    let (redis, dev) =
        (Redis::start(), Dev::start(&cache("zero", "partitions: 1"), &["--members", &members.to_string()]));
    let script = "set a 1|set a 2 ex 100|incr a|append a 0|persist a|rename a b|copy b c|getdel c|hset h f 1|hincrby h f 1|hdel h f|\
                  sadd s m|spop s|zadd z 1 m|zincrby z 1 m|zremrangebyrank z 0 -1|expire b -1|\
                  rpush l a b c d e|lpop l|lset l 0 x|linsert l before x y|lrem l 1 y|ltrim l 0 2|lmove l m left right|\
                  blpop m 1|sort l alpha store o|rpop l 9|sadd s a b|smove s t a|sunionstore u s t|sinterstore u s t|\
                  zadd z 1 a 2 b|zunionstore y 1 z|zrangestore w z 0 0|zpopmin z|bzpopmax z 1|geoadd g 1 1 p|setbit i 9 1|\
                  bitfield i set u8 0 7|bitop not j i|pfadd p a|pfmerge q p|xadd x 1-1 f v|xadd x maxlen 1 2-1 f v|\
                  xgroup create x g 0|xreadgroup group g c streams x >|xgroup setid x g 0|xgroup delconsumer x g c|\
                  xdel x 2-1|xsetid x 9-9|xgroup destroy x g|set end 1 px 1";
    let [ours, theirs] =
        [[&dev.members()[0].redis, &dev.members()[members - 1].redis], [&redis.address; 2]].map(|addresses| {
            let [mut writer, mut listener] = addresses.map(|address| Raw::connect(address));
            assert_eq!(writer.say("config set notify-keyspace-events KEA"), "+OK");
            let mut heard = vec![
                listener.say("psubscribe __key*__:*"),
                writer.say("pubsub numpat"),
                writer.say("publish __keyx__:a b"),
            ];
            script.split('|').for_each(|command| _ = writer.say(command));
            while !heard.last().unwrap().contains("__:expired") {
                heard.push(listener.receive().to_string());
            }
            // Here the new name is written before the old one goes.
            let renaming = heard.iter().position(|event| event.contains("rename_")).unwrap();
            heard[renaming..renaming + 4].sort();
            // And an element is taken before it is added.
            let moving = heard.iter().rposition(|event| event.contains("ltrim")).unwrap() + 1;
            heard[moving..moving + 4].sort();
            heard
        });
    assert_eq!(ours, theirs);
}

#[test]
fn the_manual_has_the_table_of_commands() {
    let (manual, all) = (include_str!("../../../../docs/redis.md"), &*larder_redis::COMMANDS);
    let row = |group: &[larder_redis::Spec]| {
        let names = group
            .iter()
            .filter(|spec| !spec.name.starts_with("larder."))
            .map(|spec| format!("`{}`", spec.name.to_uppercase()));
        format!("| {:?} | {} |\n", group[0].group, Vec::from_iter(names).join(", "))
    };
    let table = String::from_iter(all.chunk_by(|a, b| a.group == b.group).map(row));
    assert!(manual.contains(&table), "docs/redis.md should have:\n{table}");
    let own = all.iter().filter(|spec| spec.name.starts_with("larder."));
    own.for_each(|spec| assert!(manual.contains(&format!("`{}", spec.name.to_uppercase())), "{}", spec.name));
}

//! Every kind of value beside later releases of Redis and Valkey, small and large, with wrong types and arguments.

use larder_e2e::{
    dev::{Dev, cache},
    resp::{Raw, Reply},
    servers::Redis,
};
use larder_redis::{Plan, Shape};

/// A word in capitals is drawn by [`draw`]. `K` is mostly a key that this family of commands has made.
const FAMILIES: [(&str, &str); 8] = [
    (
        "t",
        "set K V | append K V | append K LONG | setrange K FAR V | get K | getrange K N FAR | getrange K N N | strlen K
        incr K | getdel K | getex K persist | setbit K FAR BIT | getbit K FAR | bitcount K | bitcount K N FAR UNIT
        bitcount K N | bitpos K BIT | bitpos K BIT N | bitpos K BIT N FAR UNIT | bitop LOGIC K K K | bitop not K K
        bitfield K get TYPE AT | bitfield K set TYPE AT BIG get TYPE AT | bitfield_ro K get TYPE AT
        bitfield K overflow HOW incrby TYPE AT BIG set TYPE AT BIG | lcs SHORT SHORT | lcs SHORT SHORT len
        lcs SHORT SHORT idx minmatchlen I withmatchlen | set SHORT WORD",
    ),
    ("p", "pfadd K M M | pfadd K MANY | pfadd K HUGE | pfadd K | pfcount K | pfcount K K | pfmerge K K K | pfmerge K"),
    (
        "h",
        "hset K M V | hset K PAIRS | hset K M LONG | hsetnx K M V | hdel K M M | hdel K MANY | hget K M | hmget K M M
        hincrby K M N | hlen K | hgetall K | hkeys K | hvals K | hstrlen K M | hrandfield K 99999 withvalues
        hrandfield K 0 | hscan K 0 count 99999 match P",
    ),
    (
        "l",
        "lpush K M M | rpush K V | rpush K MANY | lpush K LONG | lpushx K M | rpushx K M | lpop K | rpop K | lpop K N
        rpop K FAR | llen K | lindex K N | lrange K N N | lrange K 0 -1 | lset K N V | linsert K SIDE M V | lrem K N M
        ltrim K N FAR | ltrim K N N | lpos K M | lpos K M rank N count I maxlen FAR | lmove K K END END | rpoplpush K K
        lmpop 2 K K END | lmpop I K K END count N | blpop K K SOON | brpop K SOON | blmove K K END END SOON
        brpoplpush K K SOON | blmpop SOON 2 K K END count I | sort K alpha | sort K | sort K alpha desc limit N N
        sort K by nosort get # get {t}t* get {t}h0->* | sort K alpha store K | sort_ro K by {t}t* desc",
    ),
    (
        "s",
        "sadd K M M | sadd K MANY | sadd K NUMBERS | srem K M M | srem K MANY | smembers K | sismember K M | scard K
        smismember K M M | spop K 99999 | spop K 0 | srandmember K 99999 | sscan K 0 count 99999 | smove K K M
        sunion K K | sinter K K | sdiff K K K | sunionstore K K K | sinterstore K K K | sdiffstore K K K
        sintercard 2 K K | sintercard I K K limit N | sort K alpha limit 0 9",
    ),
    (
        "z",
        "zadd K F M F M | zadd K SCORED | zadd K Z Z F M | zincrby K F M | zrem K M M | zrem K MANY | zscore K M
        zmscore K M M | zcard K | zcount K B B | zrank K M withscore | zrevrank K M | zrange K N N withscores
        zrange K 0 -1 withscores | zrange K B B byscore rev limit N N | zrangebyscore K B B limit I FAR withscores
        zrevrange K N N | zrangestore K K N FAR | zrangestore K K B B byscore limit I N | zremrangebyrank K N N
        zremrangebyscore K B B | zpopmin K | zpopmax K N | zmpop 2 K K MOST count I | bzpopmin K K SOON | bzpopmax K SOON
        bzmpop SOON 1 K MOST | zrandmember K 99999 withscores | zscan K 0 count 99999 | zunion 2 K K withscores
        zinter 2 K SET weights F F aggregate JOIN withscores | zdiff 2 K SET withscores | zunionstore K 2 K SET weights F F
        zinterstore K I K K | zdiffstore K 2 K K | zintercard 2 K K limit I | zadd FLAT 0 M 0 M | zadd FLAT ZEROED
        zrangebylex FLAT EDGE EDGE | zrevrangebylex FLAT EDGE EDGE limit I N | zlexcount FLAT EDGE EDGE
        zremrangebylex FLAT EDGE EDGE | zrange FLAT EDGE EDGE bylex",
    ),
    (
        "g",
        "geoadd K LON LAT M LON LAT M | geoadd K Z LON LAT M | geopos K M M | geodist K M M METRES | geohash K M M
        geosearch K fromlonlat LON LAT byradius FAR METRES asc withdist withhash | georadius_ro K LON LAT FAR km desc
        geosearch K frommember M bybox FAR FAR km asc count I withdist | georadiusbymember K M FAR mi asc withcoord
        geosearchstore K K fromlonlat LON LAT byradius FAR km | georadius K LON LAT FAR km store K",
    ),
    (
        "x",
        "xadd K NEXT M V | xadd K NEXT a 1 b LONG | xadd K NEXT a 1 b V | xadd K ID M V | xadd K nomkstream maxlen FAR NEXT M V
        xadd K minid ID NEXT M V M | xlen K | xrange K FROM FROM | xrange K - + | xrevrange K + FROM count N | xdel K ID ID
        xtrim K maxlen FAR | xtrim K minid = ID | xsetid K NEXT | xread count I streams K K ID ID | xread block 1 streams K $
        xgroup create K GROUP START mkstream | xgroup setid K GROUP START | xgroup destroy K GROUP
        xgroup createconsumer K GROUP WHO | xgroup delconsumer K GROUP WHO | xreadgroup group GROUP WHO count I streams K >
        xreadgroup group GROUP WHO noack streams K K > > | xreadgroup group GROUP WHO streams K ID | xack K GROUP ID ID
        xpending K GROUP | xpending K GROUP - + FAR WHO | xpending K GROUP FROM + N | xclaim K GROUP WHO 0 ID ID
        xclaim K GROUP WHO 0 ID force justid retrycount I | xautoclaim K GROUP WHO 0 FROM count I
        xautoclaim K GROUP WHO 99999999 0 justid | xinfo stream K | xinfo stream K full | xinfo consumers K GROUP",
    ),
];

/// For every family.
const COMMON: &str = "type K | rename K K | copy K K replace | del K | expireat K 4102444800 | expiretime K";
/// Redis has them from 7.4 on.
const DEADLINES: &str = "hexpireat K WHEN fields 2 M M | hpexpireat K WHEN E fields 1 M | hpersist K fields 2 M M
    hexpiretime K fields 2 M M | hpexpiretime K fields I M";

struct Draws {
    rng: fastrand::Rng,
    family: &'static str,
    /// Whether all keys are to be in one partition.
    is_local: bool,
    last_id: u64,
}

impl Draws {
    fn key(&mut self, family: &str) -> String {
        format!("{}{family}{}", if self.is_local || self.rng.bool() { "{t}" } else { "" }, self.rng.u8(..2))
    }

    fn many(&mut self, count: usize, each: impl Fn(u32) -> String) -> String {
        Vec::from_iter((0..count).map(|_| each(self.rng.u32(..3 * count as u32)))).join(" ")
    }

    fn draw(&mut self, symbol: &str) -> String {
        let choices = match symbol {
            "K" if self.rng.u8(..25) == 0 => {
                return self.rng.choice(["h", "l", "s", "x"]).map(|other| self.key(other)).unwrap();
            }
            "K" => return self.key(self.family),
            "SET" => return self.key("s"),
            "FLAT" => return self.key("flat"),
            "SHORT" => return self.key("short"),
            "LONG" => return "abc".repeat(self.rng.usize(..2000)),
            "WORD" => return String::from_iter((0..12).map(|_| self.rng.char('a'..='c'))),
            "MANY" => return self.many(300, |number| format!("m{number}")),
            "HUGE" => return self.many(3000, |number| format!("h{number}")),
            "NUMBERS" => return self.many(300, |number| number.to_string()),
            "PAIRS" => return self.many(300, |number| format!("m{number} {number}")),
            "SCORED" => return self.many(200, |number| format!("{}.5 m{number}", number % 50)),
            "ZEROED" => return self.many(200, |number| format!("0 m{number}")),
            "LON" => return format!("{:.4}", 10.0 + 8.0 * self.rng.f64()),
            "LAT" => return format!("{:.4}", [40.0, 80.0][usize::from(self.rng.u8(..9) == 0)] + 5.1 * self.rng.f64()),
            "NEXT" => {
                self.last_id += 1;
                return format!("{}-{}", self.last_id, ["0", "1", "0"][self.rng.usize(..3)]);
            }
            "ID" if self.rng.u8(..20) > 0 => return self.last_id.saturating_sub(self.rng.u64(..30)).to_string(),
            "ID" => "0 0-1 x 5-x",
            "FROM" if self.rng.bool() => return ["", "("][self.rng.usize(..2)].to_owned() + &self.draw("ID"),
            "FROM" => "- +",
            "START" => "0 $",
            "GROUP" => "one one two",
            "WHO" => "ann bob",
            "M" => "x y 7 -3 m1 m2 m3 m30 m300",
            "V" => "hello 7 -3 1.5 0 4611686018 m1",
            "N" => "0 1 2 -1 -2 5 -7 250 -250 0 1 -1 x",
            "I" => "0 1 2 2 3",
            "FAR" => "0 3 9 200 4075 9000 70000 -1",
            "BIG" => "0 1 -1 100 -129 40000 9223372036854775807 -9223372036854775808",
            "BIT" => "0 1 0 1 2",
            "UNIT" => "byte bit",
            "LOGIC" => "and or xor not",
            "TYPE" => "i1 u1 i8 u8 i13 u31 u63 i64 u64",
            "AT" => "0 3 #2 #700 32605",
            "HOW" => "wrap sat fail",
            "SIDE" => "before after",
            "END" => "left right left right up",
            "MOST" => "min max",
            "SOON" => "0.001 0.001 0.001 -1 x",
            "F" => "1 2.5 -0.25 3e2 0 0.1 1e-9 1e30 inf -inf x",
            "B" => "0 (1 2.5 20.5 (30.5 -inf +inf x",
            "Z" => "nx xx gt lt ch incr",
            "JOIN" => "sum min max",
            "EDGE" => "- + [m1 (m1 [m3 (m45 [x m",
            "METRES" => "m km mi ft",
            "P" => "* m1* x",
            "WHEN" => "4102444800 4102444900000 1",
            "E" => "nx xx gt lt",
            word => word,
        };
        self.rng.choice(Vec::from_iter(choices.split(' '))).unwrap().into()
    }

    fn command(&mut self, has_deadlines: bool) -> Vec<String> {
        let own = FAMILIES.iter().find(|(family, _)| *family == self.family).unwrap().1;
        let templates = match self.rng.u8(..20) {
            0 => COMMON,
            1..6 if has_deadlines && self.family == "h" => DEADLINES,
            _ => own,
        };
        let template = self.rng.choice(Vec::from_iter(templates.split(['|', '\n']))).unwrap().trim();
        let drawn = Vec::from_iter(template.split(' ').map(|symbol| self.draw(symbol)));
        drawn.iter().flat_map(|words| words.split(' ')).map(String::from).collect()
    }
}

fn sort_groups(reply: &mut Reply, width: usize) {
    let width = if reply.1.first().is_some_and(|first| first.1.is_empty()) { width } else { 1 };
    let mut groups = Vec::from_iter(reply.1.chunks(width).map(<[Reply]>::to_vec));
    groups.sort();
    reply.1 = groups.concat();
}

/// Blanks times, and the figures of Redis's own structures.
fn blank(reply: &mut Reply) {
    let is_time = |line: &str| line.len() == 14 && line.starts_with(":1");
    let is_figure = |line: &str| ["'idle'", "'inactive'", "'radix-tree-keys'", "'radix-tree-nodes'"].contains(&line);
    for index in 0..reply.1.len() {
        if is_time(&reply.1[index].0) || (index > 0 && is_figure(&reply.1[index - 1].0)) {
            reply.1[index].0.clear();
        }
        blank(&mut reply.1[index]);
    }
}

/// Valkey writes a position with fewer digits.
fn round(reply: &mut Reply) {
    if let Some(number) = reply.0.trim_matches(['\'', ',']).parse::<f64>().ok().filter(|_| reply.0.len() > 14) {
        reply.0 = format!("{number:.10}");
    }
    reply.1.iter_mut().for_each(round);
}

/// Redis keeps the sign of a score of zero in a large set alone, and its `ZSCAN` writes such a set's scores otherwise.
fn plain_scores(reply: &mut Reply, is_scan: bool) {
    if let Some(score) = reply.0.trim_matches(['\'', ',']).parse::<f64>().ok().filter(|&score| is_scan || score == 0.0)
    {
        reply.0 = format!("{}{}", &reply.0[..1], score + 0.0);
    }
    reply.1.iter_mut().for_each(|part| plain_scores(part, is_scan));
}

/// The differences that docs/redis.md names, and those between Valkey and Redis.
fn is_known(words: &[String], ours: &str, theirs: &str, is_valkey: bool) -> bool {
    let bytes = Vec::from_iter(words.iter().cloned().map(bytes::Bytes::from));
    let is_about_the_item = ["-WRONGTYPE", "-NOGROUP", "-ERR no such key", "-ERR could not decode", "-ERR member "]
        .iter()
        .any(|it| theirs.starts_with(it));
    let plan = larder_redis::lookup(&bytes).and_then(|spec| spec.plan(&bytes[1..], 0));
    let has_bad_arguments = matches!(plan, Err(_) | Ok(Plan::One(_, Shape::Refusal(..)))) && ours.starts_with("-ERR");
    let has_two_wrong_keys = words[0].starts_with("pf")
        && [ours, theirs].iter().all(|it| it.starts_with("-WRONGTYPE"))
        && words.len() > 2
        && words[0] != "pfadd";
    let lacks_group = words[0] == "xack" && theirs == ":0" && ours.starts_with("-ERR Invalid stream ID");
    // Late releases of Redis count what a group has read, and its lag, otherwise than 7.2 and Valkey do.
    let without_counts = |text: &str| {
        let words = Vec::from_iter(text.split(' '));
        String::from_iter(
            words.windows(2).filter(|pair| !["'lag'", "'entries-read'"].contains(&pair[0])).map(|pair| pair[1]),
        )
    };
    let is_lag = !is_valkey && words[0] == "xinfo" && without_counts(ours) == without_counts(theirs);
    let is_reworded = theirs.starts_with("-ERR member ") && ours.starts_with("-ERR could not decode");
    (is_about_the_item && has_bad_arguments)
        || lacks_group
        || is_lag
        || has_two_wrong_keys
        || (is_valkey
            && (is_reworded
                || (words[0].starts_with("sort")
                    && theirs.contains("converted into double")
                    && words.contains(&"by".into()))
                || (words[0] == "bitcount" && words.len() == 3)))
}

/// Takes out what Redis does not promise, or what depends on the moment.
fn settle(words: &[String], mut reply: Reply) -> Reply {
    if words[0].trim_start_matches('b').starts_with('z') {
        plain_scores(&mut reply, words[0] == "zscan");
    }
    match &*words[0] {
        "smembers" | "spop" | "srandmember" | "sunion" | "sinter" | "sdiff" | "hkeys" | "hvals" => reply.1.sort(),
        "hgetall" | "hrandfield" | "zrandmember" => sort_groups(&mut reply, 2),
        "hscan" | "zscan" if reply.1.len() == 2 => sort_groups(&mut reply.1[1], 2),
        "sscan" if reply.1.len() == 2 => reply.1[1].1.sort(),
        "sort" if words.contains(&"nosort".into()) => reply.1.sort(),
        "xinfo" => blank(&mut reply),
        "xpending" if words.len() > 3 => reply.1.iter_mut().for_each(|pending| pending.1[2].0.clear()),
        "geopos" | "georadiusbymember" => round(&mut reply),
        _ => {}
    }
    reply
}

fn compare(peer: &str, has_deadlines: bool) {
    let seed = std::env::var("LARDER_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (redis, dev) = (Redis::start_version(peer), Dev::start(&cache("zero", "partitions: 16"), &["--members", "3"]));
    // Without it, a timeout of a millisecond takes a hundred.
    assert_eq!(Raw::connect(&redis.address).say("config set hz 500"), "+OK");
    let mut pairs =
        Vec::from_iter(dev.members().iter().map(|member| [&member.redis, &redis.address].map(|at| Raw::connect(at))));
    pairs[0].iter_mut().for_each(|connection| _ = connection.say("HELLO 3"));
    let (mut draws, mut differences) =
        (Draws { rng: fastrand::Rng::with_seed(seed), family: "t", is_local: false, last_id: 0 }, Vec::new());
    for round in 0..16_000 {
        if round % 250 == 0 {
            draws.family = FAMILIES[round / 250 % FAMILIES.len()].0;
        }
        draws.is_local = draws.rng.u8(..8) == 0;
        let (words, member) = (draws.command(has_deadlines), draws.rng.usize(..3));
        let [ours, theirs] = pairs[member].each_mut().map(|connection| {
            if !draws.is_local {
                return settle(&words, connection.ask(&words)).to_string();
            }
            _ = (connection.say("multi"), connection.ask(&words));
            let mut replies = connection.ask(&["exec"]);
            replies.1.pop().map_or(replies.0, |reply| settle(&words, reply).to_string())
        });
        if ours != theirs && !is_known(&words, &ours, &theirs, peer.starts_with("valkey")) {
            let from = ours.bytes().zip(theirs.bytes()).take_while(|(a, b)| a == b).count().saturating_sub(60);
            let [words, ours, theirs] =
                [&words.join(" "), &ours[from..], &theirs[from..]].map(|text| format!("{text:.150}"));
            differences.push(format!("{words}\n   ours: {ours}\n theirs: {theirs}"));
            pairs[member].iter_mut().for_each(|connection| _ = connection.say("flushall"));
        }
    }
    differences.sort();
    assert!(
        differences.is_empty(),
        "{} differ from {peer}, with seed {seed}:\n{}",
        differences.len(),
        differences.join("\n")
    );
}

#[test]
#[ignore = "make test-servers runs it"]
fn random_commands_get_the_replies_of_redis() {
    compare("redis-server-7.4", true);
}

#[test]
#[ignore = "make test-servers runs it"]
fn random_commands_get_the_replies_of_valkey() {
    compare("valkey-server-9.1", false);
}

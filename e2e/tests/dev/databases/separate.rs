//! Built-in databases are as separate as those of Redis.

use futures::StreamExt;
use larder_e2e::{
    block_on,
    dev::{Dev, cache, http, resource},
    keys,
    resp::Raw,
    servers::Redis,
    wait_until,
};
use larder_proto::cache::{WatchRequest, cache_client::CacheClient};

use super::select;

/// What the keys of database 1 begin with inside their host.
const PREFIX: &str = "\x01/redis\x011";

/// `~` stands for a space within a word, and `^` for [`PREFIX`].
const SCRIPT: &str = "
    select 16 | select -1 | set k zero | select 15 | get k | set k fifteen | select 1 | exists k | randomkey | dbsize
    set k one | mset a 1 {t}a 2 | mget k a {t}a | keys k* | del a {t}a | randomkey | scan 0 count 1000 | dbsize
    select 0 | get ^k | set ^k forged | keys *redis* | rename ^k ^j | get ^j | select 1 | get k | get j | set ^k nested | get ^k
    del ^k | move k 1 | move k 16 | move k 2 | select 2 | copy k k db 15 | copy k k db 15 replace | copy k j db 0 | move k 7
    select 15 | get k | select 0 | get j | select 7 | get k | move k 3 | select 3 | get k
    rpush l 2 1 | mset w1 9 w2 8 | hset h1 f x | sort l by w* get # get h*->f | sort l by w* store o | select 4 | rpush l 2 1
    sort l by nosort get w* | blpop none l 1 | lmpop 2 none l left | zadd z 1 m | bzpopmin z 1 | rpush {t}l x | blpop {t}n {t}l 1
    xadd s 1-1 f v | xread streams s 0 | xreadgroup group g c streams s > | xpending s g | xinfo consumers s g
    sadd a x | sadd b y | sunionstore c a b | scard c | eval return~{KEYS[1],redis.call('type',KEYS[1])} 1 c
    eval redis.call('select',5);redis.call('set',KEYS[1],'five');return~redis.call('keys','*') 1 k | get k | select 5 | get k
    multi | set {t}m 5 | select 6 | set {t}m 6 | dbsize | keys * | select 5 | get {t}m | exec
    watch k | select 6 | set k six | multi | get k | exec | watch k | set k again | select 5 | multi | get k | exec
    multi | flushdb | dbsize | exec | select 6 | dbsize | flushdb | dbsize | select 0 | dbsize | flushdb | select 3 | dbsize
    config get databases | multi | flushall | exec | dbsize | set k 3 | select 4 | dbsize | set k 4 | flushall | dbsize
    select 3 | dbsize | set k 3 | reset | get k";

#[test]
fn replies_are_those_of_redis() {
    let redis = Redis::start();
    let dev = Dev::start(
        &(cache("zero", "partitions: 16") + &cache("seven", "partitions: 4, redisDatabase: 7")),
        &["--members", "3"],
    );
    let mut ours = Raw::connect(&dev.members()[0].redis);
    let mut theirs = Raw::connect(&redis.address);
    for command in SCRIPT.trim().split(['|', '\n']) {
        let words = Vec::from_iter(command.trim().split(' ').map(|word| word.replace('~', " ").replace('^', PREFIX)));
        let expected = theirs.ask(&words).to_string();
        let reply = ours.ask(&words).to_string();
        // Larder goes on to say which resource is missing.
        let is_longer_error = expected.contains("out of range") && reply.starts_with(&expected);
        assert!(reply == expected || is_longer_error, "{command}: {reply}, and Redis says {expected}");
    }
}

#[test]
fn clients_hear_only_of_their_database() {
    let dev = Dev::start(&cache("zero", "partitions: 16"), &["--members", "2"]);
    let members = dev.members();
    let [mut zero, mut one, mut two] = [0, 1, 2].map(|database| select(&members[0].redis, database));

    let mut blocked = select(&members[1].redis, 1);
    blocked.begin("BLPOP queue other 0");
    wait_until("the client to block", || members[1].say("CLIENT LIST").contains("flags=b db=1"));
    let mut listener = Raw::connect(&members[1].redis);
    listener.say("PSUBSCRIBE __key*@1__:*");
    zero.say("RPUSH queue zero");
    two.say("RPUSH queue two");
    one.say("RPUSH queue one");
    assert_eq!(blocked.receive().to_string(), "*2 'queue' 'one'");
    assert!(listener.receive().to_string().ends_with("'__keyspace@1__:queue' 'rpush'"));
    assert!(listener.receive().to_string().ends_with("'__keyevent@1__:rpush' 'queue'"));
    assert!(listener.receive().to_string().ends_with("'__keyspace@1__:queue' 'lpop'"));

    let mut tracking = select(&members[1].redis, 1);
    tracking.say("HELLO 3");
    tracking.say("CLIENT TRACKING ON");
    tracking.say("GET page");
    one.say("SET page new EX 1000");
    assert_eq!(tracking.receive().to_string(), ">2 'invalidate' *1 'page'");

    let keyspace = members[0].say("INFO keyspace").replace('\r', "");
    let lines = "db0:keys=1,expires=0,avg_ttl=0 db1:keys=1,expires=1,avg_ttl=0 db2:keys=1,expires=0,avg_ttl=0";
    assert_eq!(keyspace, format!("# Keyspace {lines}"));
}

#[test]
fn host_shows_and_governs_only_its_own_keys() {
    let resources = cache("zero", "partitions: 16, ttl: 1h")
        + &resource("CacheRegion", "carts", "cache: zero, keyPrefix: 'cart:', ttl: 1m");
    let dev = Dev::start(&resources, &["--members", "2"]);
    let member = &dev.members()[0];
    let [mut zero, mut one] = [0, 1].map(|database| select(&member.redis, database));
    let call = |request: &str| http(&member.http, &format!("{request} HTTP/1.1"), b"");

    let first_event = block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
        let request = WatchRequest { cache: "zero".into(), ..Default::default() };
        let mut events = client.watch(request).await.unwrap().into_inner();
        events.next().await.unwrap().unwrap();
        // The hash tag puts both writes in one partition, whose events come in order.
        one.say("LARDER.SET {t}hidden 1 TAGS sale");
        zero.say("LARDER.SET {t}shown 0 TAGS sale");
        events.next().await.unwrap().unwrap()
    });
    assert_eq!(first_event.key, "{t}shown");

    one.say("SET cart:1 full");
    assert_eq!([one.say("TTL cart:1"), one.say("TTL {t}hidden")], [":-1", ":-1"]);
    assert_eq!(one.say("LARDER.SCAN 0 COUNT 100 TAG sale"), "*2 '0' *1 '{t}hidden'");
    assert_eq!(one.say("LARDER.REGIONS"), "*0");
    for command in ["LARDER.CLEAR REGION carts", "LARDER.CREATEREGION tenant"] {
        assert!(one.say(command).contains("database 1 is built in"), "{command}");
    }

    let (_, listing) = call("GET /v1/caches/zero/keys");
    assert!(listing.contains("shown") && !listing.contains("hidden") && !listing.contains("cart"), "{listing}");
    assert_eq!(call("GET /v1/caches/zero/keys/%01%2Fredis%011cart:1").0, 404);
    assert_eq!(zero.say("LARDER.CLEAR TAG sale"), ":1");
    assert_eq!(one.say("DBSIZE"), ":2");
    assert_eq!(one.say("LARDER.CLEAR TAG sale"), ":1");

    let longest = "k".repeat(32 << 10);
    assert_eq!(one.say(&format!("MSET {longest} 1 other 2")), "+OK");
    assert!(one.say(&format!("SET {longest}k 1")).contains("the key has 32769 bytes"));
}

#[test]
fn built_in_database_survives_a_lost_member() {
    let dev = Dev::start(&cache("zero", "partitions: 16"), &["--members", "3"]);
    let in_nine = |address: &str| larder_e2e::dev::connect(&format!("{address}/9")).unwrap();
    keys::write(&mut in_nine(&dev.members()[0].redis), 0..500);
    let others = dev.kill_zone("a");
    dev.wait_healed(2);
    keys::assert_intact(&mut in_nine(&others[0].redis), 0..500);
    assert_eq!([9, 0].map(|database| select(&others[1].redis, database).say("DBSIZE")), [":500", ":0"]);
}

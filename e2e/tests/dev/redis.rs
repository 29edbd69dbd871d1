//! Replies, byte for byte, beside those of a real Redis.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use larder_e2e::{
    dev::{Dev, cache},
    servers::Redis,
    wait_until,
};

const SCRIPT: &str = r#"
PING | PING hello | PING a b | ECHO "a\x00b" | SELECT 0 | SELECT x | AUTH default secret | AUTH a b c | AUTH
ACL WHOAMI | ACL USERS | ACL WHOAMI x | ACL NONSENSE | HELLO 3 AUTH secret
CLIENT GETNAME | CLIENT SETNAME shop | CLIENT GETNAME | CLIENT SETNAME "a b" | CLIENT ID 1 | CLIENT NONSENSE | HELLO 4 | HELLO x
CLUSTER INFO | SENTINEL masters | NONSENSE a b | CONFIG GET appendonly | CONFIG GET no-such-setting | CONFIG GET
GET a | GET | SET a 1 | GET a | SET a 2 NX | SET b 2 XX | SET a 3 XX GET | SET c 3 NX GET | SET a 4 NX GET | GET a | SET a 1 NX XX
SET a 1 EX 0 | SET a 1 EX x | SET a 1 EX | SET a 1 EX 5 PX 5 | SET a 1 EX 5 KEEPTTL | SET a 1 EX 9223372036854775807 | SET a 1 WHAT
SET a 1 EXAT 4102444800 | SET a 2 KEEPTTL | PERSIST a | PERSIST a | TTL a | TTL none | PTTL none | SET a 1 PXAT 1 | GET a | SET "" ""
SETNX d 1 | SETNX d 2 | SETEX d 0 1 | PSETEX d 900000 1 | SET d 1 | TTL d | MSET e 1 f 2 | MSET e 1 f | MGET e none f "" e
EXISTS e e none f | DEL e e none | UNLINK f | INCR n | INCRBY n 41 | DECR n | DECRBY n -9 | INCRBY n x | INCRBY n 9223372036854775807
DECRBY n -9223372036854775808 | SET s 007 | INCR s | SET s " 1" | INCR s | SET s -0 | INCR s | GET n
EXPIRE none 5 | EXPIRE n 900 XX | EXPIRE n 900 GT | EXPIRE n 900 LT | EXPIRE n 800 NX | EXPIRE n 9000 GT | EXPIRE n 90000 LT | INCR n
PERSIST n | EXPIRE n 1 NX XX | EXPIRE n 1 GT LT | EXPIRE n 1 WHAT | EXPIRE n x | EXPIRE n 9223372036854775807 | PEXPIREAT n -5 | EXISTS n
HSET h a 1 b 2 a 3 | HSET h a | HSET h b 4 c | HMSET h c 5 | HSETNX h c 6 | HSETNX h d 7 | HGET h a | HGET h x | HGET none a | HLEN h
HMGET h a x d | HGETALL h | HGETALL none | HKEYS h | HVALS h | HEXISTS h a | HEXISTS h x | HINCRBY h a 5 | HINCRBY h e -1 | HSET h f x
HINCRBY h f 1 | HINCRBY h a 9223372036854775807 | HDEL h a a x | HSET h a 0 | HKEYS h | TYPE h | TYPE s | TYPE none | GET h | MGET h s
INCR h | SET h 1 GET | HGET s a | HSET s a 1 | EXPIRE h 900 | HDEL h a b c d e f | EXISTS h | HSET h a 1 | TTL h | SET h 1 | TYPE h
SCAN x | SCAN 0 COUNT 0 | SCAN 0 MATCH | SCAN 0 COUNT 100 MATCH [g-i] | SCAN 0 COUNT 100 TYPE hash
UNSUBSCRIBE | SUBSCRIBE one two one | PING | UNSUBSCRIBE one | UNSUBSCRIBE | SUBSCRIBE one | RESET | GET none | QUIT
"#;

fn converse(address: &str, request: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn replies_are_those_of_redis_in_both_protocols() {
    let script: String = SCRIPT.trim().split(['|', '\n']).map(|command| format!("{}\r\n", command.trim())).collect();
    for (protocol, member) in [("2", 0), ("3", 2)] {
        let (redis, dev) = (Redis::start(), Dev::start(&cache("sessions", "partitions: 16"), &["--members", "3"]));
        let request = format!("HELLO {protocol}\r\nECHO start\r\n{script}");
        let [ours, theirs] = [&dev.members()[member].redis, &redis.address].map(|address| converse(address, &request));
        let (hello, ours) = ours.split_once("start").unwrap();
        assert!(
            hello.starts_with(if protocol == "3" { "%7" } else { "*14" }) && hello.contains("standalone"),
            "{hello}"
        );
        assert_eq!(ours.lines().collect::<Vec<_>>(), theirs.split_once("start").unwrap().1.lines().collect::<Vec<_>>());
    }
}

#[test]
fn clients_learn_what_they_ask_on_connecting_and_expired_items_go_unread() {
    let dev = Dev::start(&cache("sessions", "ttl: 300ms, partitions: 16"), &["--members", "2"]);
    let members = dev.members();
    let info = members[0].cli(&["-3", "INFO"]);
    for line in [
        "redis_version:7.",
        "larder_version:",
        "redis_mode:standalone",
        "role:master",
        "loading:0",
        "cluster_enabled:0",
    ] {
        assert!(info.contains(line), "{line}");
    }
    assert!(!members[0].cli(&["INFO", "SERVER"]).contains("role:"));
    assert_eq!(members[0].cli(&["CLIENT", "SETINFO", "LIB-NAME", "test"]), "OK");
    assert_eq!(members[0].cli(&["CLIENT", "TRACKING", "on"]), "OK");
    assert!(
        members[0].cli(&["COMMAND", "DOCS", "get"]).starts_with("get")
            && members[0].cli(&["COMMAND", "COUNT"]).parse::<u32>().is_ok()
    );

    members[0].cli(&["MSET", "a", "1", "b", "2"]);
    members[0].cli(&["SET", "lasting", "1", "EX", "1000"]);
    wait_until("the expired items to be freed", || members.iter().all(|member| member.metric("larder_items{") == 1.0));
}

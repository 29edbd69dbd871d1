//! One value of each kind, of any size, and all that a client can see of them.

use crate::resp::{Raw, Reply};

pub const KINDS: [&str; 6] = ["string", "hash", "set", "zset", "list", "stream"];

/// The command that adds that element, of 16 bytes, to a value of the kind.
pub fn adding(kind: &str, key: &str, number: usize) -> String {
    let element = format!("element:{number:08}");
    match kind {
        "string" => format!("APPEND {key} {element}"),
        "hash" => format!("HSET {key} {element} value:{number:010}"),
        "set" => format!("SADD {key} {element}"),
        "zset" => format!("ZADD {key} {}.5 {element}", number * 7919 % 1_000_003),
        "list" => format!("RPUSH {key} {element}"),
        _ => format!("XADD {key} {}-1 field {element}", number + 1),
    }
}

/// Sends them in pipelines. None may fail.
pub fn send_all(connection: &mut Raw, commands: impl IntoIterator<Item = String>) {
    for batch in Vec::from_iter(commands).chunks(200) {
        connection.begin_all(batch);
        for command in batch {
            let reply = connection.receive().0;
            assert!(!reply.is_empty() && !reply.starts_with('-'), "{command:.100}: {reply}");
        }
    }
}

/// The keys are `prefix` and the names of the kinds. They have had elements removed too, and the stream has a group.
pub fn write(connection: &mut Raw, prefix: &str, elements: usize) {
    for kind in KINDS {
        send_all(connection, (0..elements).map(|number| adding(kind, &format!("{prefix}{kind}"), number)));
    }
    let changes = "SETBIT @string 3 1|HDEL @hash element:00000001|SREM @set element:00000001|ZPOPMIN @zset|LPOP @list|\
                   LINSERT @list BEFORE element:00000002 between|XDEL @stream 2-1|XGROUP CREATE @stream group 0|\
                   XREADGROUP GROUP group reader COUNT 3 STREAMS @stream >|XACK @stream group 1-1|EXPIREAT @set 4102444800";
    send_all(connection, changes.replace('@', prefix).split('|').map(String::from));
}

pub fn read(connection: &mut Raw, prefix: &str) -> Vec<Reply> {
    let reads = "GET @string|HGETALL @hash|SMEMBERS @set|ZRANGE @zset 0 -1 WITHSCORES|LRANGE @list 0 -1|XRANGE @stream - +|\
                 XPENDING @stream group|XINFO GROUPS @stream|EXPIRETIME @set|EXPIRETIME @list";
    let reads = reads.replace('@', prefix);
    let read = |command: &str| {
        connection.begin(command);
        let mut reply = connection.receive();
        assert!(!reply.0.starts_with('-') && !["", "*0", "$-1"].contains(&&*reply.0), "{command}: {reply}");
        if command.starts_with("HGETALL") {
            reply.1 = Vec::from_iter(reply.1.chunks(2).map(|pair| Reply(pair[0].0.clone(), vec![pair[1].clone()])));
        }
        if command.starts_with("HGETALL") || command.starts_with("SMEMBERS") {
            reply.1.sort();
        }
        reply
    };
    reads.split('|').map(read).collect()
}

#[track_caller]
pub fn assert_same(connection: &mut Raw, prefix: &str, expected: &[Reply]) {
    for (index, (found, expected)) in read(connection, prefix).iter().zip(expected).enumerate() {
        assert!(
            found == expected,
            "read {index} of {prefix}: {:.300}, not {:.300}",
            found.to_string(),
            expected.to_string()
        );
    }
}

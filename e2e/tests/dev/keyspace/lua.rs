//! The same scripts and functions in Larder and in a real Redis, which must give the same bytes.

use larder_e2e::{
    dev::{Dev, cache},
    resp::Raw,
    servers::Redis,
};

/// One on each line.
const SCRIPTS: &str = include_str!("scripts.txt");

const LIBRARY: &str = "#!lua name=shop
    local calls = 0
    local function put(keys, args) return redis.call('set', keys[1], args[1]) end
    redis.register_function('put', put)
    redis.register_function{function_name = 'Sneak', callback = put, flags = {'no-writes'}, description = 'it lies'}
    redis.register_function('fail', function() local none
        return none.field end)";

fn commands() -> Vec<Vec<&'static str>> {
    let lines = [
        "FCALL put 1 key value",
        "FCALL PUT 1 key value",
        "FCALL_RO put 1 key value",
        "FCALL fail 0",
        "FCALL nothing 0",
        "FCALL put x",
        "FCALL put -1",
        "FCALL put 2 key",
        "FUNCTION LIST LIBRARYNAME none*",
        "FUNCTION LIST nonsense",
        "FUNCTION STATS",
        "FUNCTION DELETE none",
        "FUNCTION FLUSH never",
        "FUNCTION RESTORE garbage",
        "FUNCTION DELETE shop",
        "FCALL put 1 key value",
        "EVALSHA 0123456789012345678901234567890123456789 0",
    ];
    let bad_libraries = [
        "return 1",
        "#!lua\n",
        "#!lua name=a name=b\n",
        "#!lua name=a-b\n",
        "#!js name=a\n",
        "#!lua name=a\n return 1",
        "#!lua name=a\n not lua",
        "#!lua name=a\n redis.call('ping')",
        "#!lua name=a\n redis.register_function('put', function() end)",
        "#!lua name=a\n redis.register_function{function_name = 'f', callback = function() end, flags = {'no'}}",
    ];
    let shebangs = [
        ["EVAL", "#!lua\nreturn 1"],
        ["EVAL", "#!lua flags=no-writes,allow-oom\nreturn redis.pcall('set', 'k', 1)"],
        ["EVAL_RO", "#!lua\nreturn 1"],
        ["EVAL", "#!lua flags=nonsense\nreturn 1"],
        ["EVAL", "#!lua colour=red\nreturn 1"],
        ["EVAL", "#!perl\nreturn 1"],
    ];
    let loads = [LIBRARY, LIBRARY].into_iter().chain(bad_libraries).map(|source| vec!["FUNCTION", "LOAD", source]);
    let scripts =
        SCRIPTS.lines().map(|script| ["EVAL", script]).chain(shebangs).map(|[name, script]| vec![name, script, "0"]);
    loads.chain(lines.map(|line| line.split(' ').collect())).chain(scripts).collect()
}

fn compare(redis: &Redis) {
    let dev = Dev::start(&cache("zero", "redisDatabase: 0"), &["--members", "3"]);
    let mut differences = String::new();
    for protocol in ["HELLO 2", "HELLO 3"] {
        let mut both = [&dev.members()[0].redis, &redis.address].map(|address| Raw::connect(address));
        both.iter_mut().for_each(|raw| _ = [protocol, "FLUSHALL"].map(|command| raw.say(command)));
        for words in commands() {
            let [ours, theirs] = both.each_mut().map(|raw| raw.ask(&words).to_string());
            if ours != theirs {
                differences += &format!("{words:?}\n  Larder: {ours}\n  Redis:  {theirs}\n");
            }
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
#[ignore = "`make test-servers` runs it"]
fn scripts_and_functions_give_what_they_give_in_redis() {
    compare(&Redis::start_version("redis-server-7.4"));
}

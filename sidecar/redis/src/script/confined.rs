//! Tells from its text that a script touches only the keys that it is given, and wakes no blocked client. Such
//! scripts of a pipeline can run side by side, as plain commands do.
//!
//! It errs only one way: whatever it does not recognise, even within a string or a comment, makes the answer no.

/// Commands whose only key is their first argument, and those that have no other if they have no other argument.
const ONE_KEY: &str = "append bitcount decr decrby expire expireat get getbit getdel getex getrange getset hdel \
    hexists hget hgetall hincrby hincrbyfloat hkeys hlen hmget hmset hset hsetnx hvals incr incrby incrbyfloat lindex \
    llen lrange persist pexpire pexpireat psetex pttl sadd scard set setbit setex setnx setrange sismember smembers \
    srem strlen ttl type zcard zcount zrange zrangebyscore zrank zrem zremrangebyrank zremrangebyscore zscore";
const ANY_KEYS: &str = "del exists unlink";
/// Longer scripts are not looked at, since `EVAL` brings the text each time.
const LONGEST: usize = 4 << 10;

fn is_among(names: &str, name: &[u8]) -> bool {
    names.split(' ').any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Words, and every other character that is not a space.
fn tokens(mut source: &[u8]) -> Vec<&[u8]> {
    let next = || {
        source = source.trim_ascii_start();
        let word = source.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
        source.split_off(..word.max(1))
    };
    std::iter::from_fn(next).collect()
}

pub fn is_confined(source: &[u8]) -> bool {
    let tokens = if source.len() <= LONGEST { tokens(source) } else { return false };
    let mut rest = &tokens[..];
    loop {
        rest = match rest {
            [] => return true,
            [
                b"redis",
                b".",
                b"call" | b"pcall",
                b"(",
                b"'" | b"\"",
                name,
                b"'" | b"\"",
                b",",
                b"KEYS",
                b"[",
                _,
                b"]",
                next,
                rest @ ..,
            ] if is_among(ONE_KEY, name) && matches!(*next, b"," | b")")
                || is_among(ANY_KEYS, name) && *next == b")" =>
            {
                rest
            }
            [b"redis", b".", b"error_reply" | b"status_reply", rest @ ..] => rest,
            // Any of these could get at `redis` or `KEYS` under another name.
            [b"redis" | b"server" | b"KEYS" | b"_G" | b"getfenv" | b"setfenv" | b"load" | b"loadstring", ..] => {
                return false;
            }
            [_, rest @ ..] => rest,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_script_that_plainly_keeps_to_its_keys_is_confined() {
        let unlock = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call(\"del\", KEYS[1]) end return 0";
        assert!(
            is_confined(unlock.as_bytes()) && is_confined(b"redis.pcall('set', KEYS[i], redis.call('get', KEYS[2]))")
        );
        for script in [
            "return redis.call('get', KEYS[1] .. ':more')",
            "return redis.call('del', KEYS[1], ARGV[1])",
            "return redis.call('rpush', KEYS[1], 1)",
            "return redis.call(ARGV[1], KEYS[1])",
            "KEYS[1] = 'other' return redis.call('get', KEYS[1])",
            "local call = redis.call return call('get', 'other')",
            "return _G['re' .. 'dis'].call('get', 'other')",
            "return redis.call('set', KEYS[1], redis.call('get', 'other'))",
        ] {
            assert!(!is_confined(script.as_bytes()), "{script}");
        }
    }
}

//! What `math`, `os` and `redis` have that is not written in Lua.

use bytes::Bytes;
use mlua::Value;
use rustix::time::{ClockId, clock_gettime};

use super::{Call, Native, Result, Returned, give_number};
use crate::{Protocol, lookup, script::sha1};

pub const MATH: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];
pub const OS: &[(&str, Native)] = &[("clock", clock)];
pub const REDIS: &[(&str, Native)] = &[("sha1hex", sha1_hex), ("setresp", set_protocol), ("acl_check_cmd", may_run)];

const NOTHING: Result = Ok(Returned::One(Value::Nil));

fn seed(call: &Call) -> Result {
    let seed = call.number(1)? as i64 as u32;
    call.state.lock().settings.random = Some(u64::from(seed) << 16 | 0x330e);
    NOTHING
}

/// POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.
fn random(call: &Call) -> Result {
    let drawn = {
        let random = &mut call.state.lock().settings.random;
        let last = random.unwrap_or_else(|| fastrand::u64(..));
        *random.insert(last.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1)) >> 17
    };
    let fraction = (drawn % i32::MAX as u64) as f64 / f64::from(i32::MAX);
    let (least, most) = match call.count {
        0 => return give_number(fraction),
        1 => (1.0, call.number(1)?.trunc()),
        2 => (call.number(1)?.trunc(), call.number(2)?.trunc()),
        _ => return Err("wrong number of arguments".into()),
    };
    if least > most {
        return Err(call.bad_argument(call.count, "interval is empty"));
    }
    give_number((fraction * (most - least + 1.0)).floor() + least)
}

fn clock(_: &Call) -> Result {
    give_number(std::time::Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default().as_secs_f64())
}

fn sha1_hex(call: &Call) -> Result {
    if call.count != 1 {
        return Err("wrong number of arguments".into());
    }
    let text = call.lua.coerce_string(call.value(1)?)?;
    call.give_bytes(text.map_or_else(|| sha1(b""), |text| sha1(&text.as_bytes())).as_bytes())
}

fn set_protocol(call: &Call) -> Result {
    let protocol = match (call.count, call.number(1).ok()) {
        (1, Some(2.0)) => Protocol::Resp2,
        (1, Some(3.0)) => Protocol::Resp3,
        (1, _) => return Err("RESP version must be 2 or 3.".into()),
        _ => return Err("redis.setresp() requires one argument.".into()),
    };
    call.state.lock().protocol = protocol;
    NOTHING
}

/// There is one user, who may run every command that there is.
fn may_run(call: &Call) -> Result {
    match lookup(&[Bytes::copy_from_slice(&call.string(1)?.as_bytes())]) {
        Err(crate::Frame::Error(text)) if text.starts_with("ERR unknown") => {
            Err("Invalid command passed to redis.acl_check_cmd()".into())
        }
        _ => Ok(Returned::One(Value::Boolean(true))),
    }
}

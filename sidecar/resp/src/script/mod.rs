//! Lua scripts. Each run has a new interpreter, so none can leave anything for the next.
//!
//! A script runs on the member's one thread. One that hung there would hang each member that it failed over to, so
//! its time is checked between instructions, and the library functions that could take long are checked beforehand.

mod convert;
mod pattern;

use std::{
    cell::RefCell,
    fmt::Write,
    time::{Duration, Instant},
};

use bytes::Bytes;
use mlua::{Function, HookTriggers, Lua, LuaOptions, MultiValue, StdLib, Value, VmState, chunk::ChunkMode};

use crate::{Frame, Plan, lookup, program::Partition, words::number};

pub const MAX_SOURCE: usize = 256 << 10;
/// For all the scripts of one program, in processor time.
const MAX_TIME: Duration = Duration::from_millis(100);
const MAX_PUBLISHED: usize = 1024;
const PRELUDE: &str = include_str!("prelude.lua");

pub(crate) struct Limits {
    pub memory: usize,
    pub began: Instant,
    pub read_only: bool,
    /// Unix milliseconds.
    pub now: u64,
}

pub fn sha1(bytes: &[u8]) -> String {
    let mut hex = String::new();
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes);
    digest.as_ref().iter().for_each(|byte| _ = write!(hex, "{byte:02x}"));
    hex
}

/// `args` are EVAL's.
pub(crate) fn plan(args: &[Bytes], read_only: bool) -> Result<Plan, Frame> {
    let count = usize::try_from(number(&args[1])?).map_err(|_| Frame::error("ERR Number of keys can't be negative"))?;
    let too_many = || Frame::error("ERR Number of keys can't be greater than number of args");
    let (keys, rest) = args[2..].split_at_checked(count).ok_or_else(too_many)?;
    Ok(Plan::Script { source: args[0].clone(), keys: keys.into(), args: rest.into(), read_only })
}

fn compile(lua: &Lua, source: &[u8]) -> Result<Function, Frame> {
    if source.len() > MAX_SOURCE {
        return Err(Frame::error(format_args!("ERR a script is limited to {MAX_SOURCE} bytes")));
    }
    lua.load(source).set_name("@user_script").set_mode(ChunkMode::Text).into_function().map_err(|error| {
        let cause = if let mlua::Error::SyntaxError { message, .. } = error { message } else { error.to_string() };
        Frame::error(format_args!("ERR Error compiling script (new function): {cause}"))
    })
}

pub fn check(source: &[u8]) -> Result<(), Frame> {
    let lua = Lua::new_with(StdLib::NONE, LuaOptions::default())
        .map_err(|error| Frame::error(format_args!("ERR {error}")))?;
    compile(&lua, source).map(drop)
}

/// One command of a script.
fn call(
    words: &[Bytes],
    limits: &Limits,
    keys: &mut Partition,
    published: &mut Vec<(Bytes, Bytes)>,
) -> Result<Frame, Frame> {
    if words.is_empty() {
        return Err(Frame::error("ERR Please specify at least one argument for this redis lib call"));
    }
    let spec = lookup(words).map_err(|error| match error {
        Frame::Error(text) if text.starts_with("ERR unknown") => {
            Frame::error("ERR Unknown Redis command called from script")
        }
        _ => Frame::error("ERR Wrong number of args calling Redis command from script"),
    })?;
    let published_bytes = || published.iter().map(|(channel, message)| channel.len() + message.len()).sum::<usize>();
    match (spec.name, &words[1..]) {
        ("ping", []) => Ok(Frame::simple("PONG")),
        ("echo", [text]) => Ok(Frame::Bulk(text.clone())),
        ("time", _) => Ok(Frame::Array(
            [limits.now / 1000, limits.now % 1000 * 1000].map(|part| Frame::bulk(part.to_string())).into(),
        )),
        ("publish", _) if published.len() >= MAX_PUBLISHED || published_bytes() > limits.memory / 4 => {
            Err(Frame::error("ERR the script has published too much"))
        }
        ("publish", [channel, message]) => {
            published.push((channel.clone(), message.clone()));
            Ok(Frame::Integer(0))
        }
        (_, args) => match spec.plan(args, limits.now)? {
            Plan::Script { .. } => Err(Frame::error("ERR This Redis command is not allowed from script")),
            plan if limits.read_only && !plan.is_read() => {
                Err(Frame::error("ERR Write commands are not allowed from read-only scripts."))
            }
            plan => Ok(keys.evaluate(plan)),
        },
    }
}

/// After the first check that fails, every instruction fails, so that no `pcall` can go on.
fn limit_time(lua: &Lua, began: Instant, every: u32) -> mlua::Result<()> {
    lua.set_hook(HookTriggers::new().every_nth_instruction(every), move |lua, _| {
        if began.elapsed() < MAX_TIME {
            return Ok(VmState::Continue);
        }
        if every > 1 {
            limit_time(lua, began, 1)?;
        }
        Err(mlua::Error::runtime("out of time"))
    })
}

/// The error is for a script that has passed a limit, none of whose changes are made.
pub(crate) fn run(
    source: &[u8],
    lists: [Vec<Bytes>; 2],
    limits: Limits,
    keys: &mut Partition,
    published: &mut Vec<(Bytes, Bytes)>,
) -> Result<Frame, String> {
    let (began, memory) = (limits.began, limits.memory);
    let attempt = || {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        lua.set_memory_limit(memory)?;
        let script = match compile(&lua, source) {
            Ok(script) => script,
            Err(error) => return Ok(error),
        };
        let reach = RefCell::new((keys, published));
        lua.scope(|scope| {
            let host = convert::library(&lua, memory)?;
            host.set("is_cheap", lua.create_function(pattern::is_cheap)?)?;
            let command = scope.create_function(|lua, values: MultiValue| {
                let (keys, published) = &mut *reach.borrow_mut();
                let frame =
                    convert::words(lua, values, memory).and_then(|words| call(&words, &limits, keys, published));
                let line = (1..8)
                    .filter_map(|level| {
                        lua.inspect_stack(level, |at| {
                            at.current_line().filter(|_| at.source().source.as_deref() == Some("@user_script"))
                        })?
                    })
                    .next();
                Ok((convert::to_lua(lua, frame.unwrap_or_else(|error| error))?, line))
            })?;
            host.set("command", command)?;
            let [names, args] =
                lists.map(|list| convert::to_lua(&lua, Frame::Array(list.into_iter().map(Frame::Bulk).collect())));
            let run: Function = lua.load(PRELUDE).set_name("=prelude").call((host, names?, args?))?;
            limit_time(&lua, began, 100)?;
            let (value, failed_at): (Value, Option<i64>) = run.call(script)?;
            Ok(match (convert::to_frame(&value, &mut { memory }, 0)?, failed_at) {
                (Frame::Error(text), Some(line)) => {
                    Frame::Error(format!("{text} script: {}, on @user_script:{line}.", sha1(source)))
                }
                (frame, _) => frame,
            })
        })
    };
    let undone = "and none of its changes were made";
    match attempt() {
        Err(_) if began.elapsed() >= MAX_TIME => Err(format!("the script ran for over {MAX_TIME:?}, {undone}")),
        result => result.map_err(|error: mlua::Error| {
            let cause = error.to_string();
            if ["memory", "too large"].iter().any(|words| cause.contains(words)) {
                format!("the script took over {memory} bytes, {undone}")
            } else {
                format!("the script failed ({}), {undone}", cause.lines().next().unwrap_or_default())
            }
        }),
    }
}

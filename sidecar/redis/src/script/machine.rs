//! The interpreters, each with what it has compiled.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use mlua::{HookTriggers, Lua, LuaOptions, LuaString, StdLib, Table, Value, VmState, chunk::ChunkMode};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{
    Flags, Script, Work, convert, header,
    libraries::{self, Shared, State},
    pattern,
};
use crate::{Frame, Halt, Protocol, words::refusal};

const PRELUDE: &str = include_str!("prelude.lua");
/// How many interpreters are kept idle, and how many scripts and bytes of source each keeps compiled.
const IDLE: usize = 3;
const COMPILED: (usize, usize) = (512, 1 << 20);
/// What a library may take to register its functions.
const LOADING: (Duration, usize) = (Duration::from_millis(200), 4 << 20);

static MACHINES: Mutex<Vec<Machine>> = Mutex::new(Vec::new());

/// What a library says of one of its functions.
#[derive(Clone, Debug)]
pub struct Function {
    pub name: Bytes,
    pub description: Option<Bytes>,
    pub flags: Flags,
}

enum Compiled {
    Script(mlua::Function),
    /// By name.
    Library(Table),
}

struct Machine {
    lua: Lua,
    state: Shared,
    /// The prelude's two ways in.
    run: mlua::Function,
    load: mlua::Function,
    compiled: FxHashMap<String, Compiled>,
    source_bytes: usize,
    /// The bytes that it had after its garbage was last collected.
    settled: usize,
}

/// The outer error ends the program, and the inner one is the script's reply.
type Tried<T> = mlua::Result<Result<T, Frame>>;

/// The line of the innermost call that is in the client's code.
fn line(lua: &Lua, (): ()) -> mlua::Result<Option<usize>> {
    let of_user = |at: &mlua::debug::Debug| {
        at.current_line().filter(|_| at.source().source.is_some_and(|it| it.starts_with("@user_")))
    };
    Ok((1..8).find_map(|level| lua.inspect_stack(level, of_user)?))
}

impl Machine {
    fn new() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let state = Arc::new(Mutex::new(State::new(Work::new(LOADING.0), 0)));
        let host = libraries::all(&lua, &state)?;
        let [asked, hooked] = [state.clone(), state.clone()];
        host.set("is_cheap", lua.create_function(pattern::is_cheap)?)?;
        host.set("line", lua.create_function(line)?)?;
        host.set("is_halted", lua.create_function(move |_, ()| Ok(asked.lock().halt.is_some()))?)?;
        let (run, load) = lua.load(PRELUDE).set_name("=prelude").call(host)?;
        let triggers = HookTriggers::new().every_nth_instruction(100);
        lua.set_global_hook(triggers, move |_, _| hooked.lock().check().map(|()| VmState::Continue))?;
        Ok(Self { settled: lua.used_memory(), lua, state, run, load, compiled: FxHashMap::default(), source_bytes: 0 })
    }

    fn compile(&self, source: &[u8], name: &str, what: &str) -> Tried<mlua::Function> {
        match self.lua.load(header::body(source)).set_name(name).set_mode(ChunkMode::Text).into_function() {
            Err(mlua::Error::SyntaxError { message, .. }) => {
                Ok(Err(refusal(format_args!("Error compiling {what}: {message}"))))
            }
            compiled => compiled.map(Ok),
        }
    }

    /// Runs a library's source. Returns its functions by name.
    fn register(&self, source: &[u8]) -> Tried<Table> {
        let chunk = match self.compile(source, "@user_function", "function")? {
            Ok(chunk) => chunk,
            Err(error) => return Ok(Err(error)),
        };
        match self.load.call(chunk)? {
            (true, Value::Table(functions)) => Ok(Ok(functions)),
            (_, error) => Ok(Err(refusal(format_args!("Error registering functions: {}", self.describe(&error)?)))),
        }
    }

    /// What has been thrown, as the text of an error.
    fn describe(&self, error: &Value) -> mlua::Result<String> {
        let short = |text: &LuaString| {
            String::from_utf8_lossy(&text.as_bytes()[..text.as_bytes().len().min(4096)]).into_owned()
        };
        let text = match error {
            Value::Table(table) => match table.raw_get("err")? {
                Value::String(text) => return Ok(short(&text)),
                _ => "unknown error".into(),
            },
            Value::String(text) => short(text),
            Value::Error(error) => return Err((**error).clone()),
            other => other.to_string()?,
        };
        if text == "not enough memory" { Err(mlua::Error::MemoryError(text)) } else { Ok(format!("ERR {text}")) }
    }

    fn find(&mut self, script: &Script) -> Tried<mlua::Function> {
        if !self.compiled.contains_key(&script.sha) {
            if self.compiled.len() >= COMPILED.0 || self.source_bytes > COMPILED.1 {
                (self.compiled, self.source_bytes) = Default::default();
            }
            let compiled = match script.function {
                None => self.compile(&script.source, "@user_script", "script (new function)")?.map(Compiled::Script),
                Some(_) => self.register(&script.source)?.map(Compiled::Library),
            };
            match compiled {
                Ok(compiled) => self.compiled.insert(script.sha.clone(), compiled),
                Err(error) => return Ok(Err(error)),
            };
            self.source_bytes += script.source.len();
        }
        Ok(match (&self.compiled[&script.sha], &script.function) {
            (Compiled::Script(function), None) => Ok(function.clone()),
            (Compiled::Library(all), Some(name)) => {
                match all.raw_get::<Option<Table>>(self.lua.create_string(name)?)? {
                    Some(entry) => Ok(entry.raw_get("callback")?),
                    None => Err(refusal("Function not found")),
                }
            }
            _ => Err(refusal("a script and a library have the same source")),
        })
    }

    fn call(
        &mut self,
        script: &Script,
        lists: [Vec<Bytes>; 2],
        protocol: Protocol,
        command: Command,
    ) -> mlua::Result<Frame> {
        let function = match self.find(script)? {
            Ok(function) => function,
            Err(error) => return Ok(error),
        };
        let lua = &self.lua;
        let state = &self.state;
        let [keys, args] = lists.map(|list| convert::list(lua, list));
        let (is_done, value, line): (bool, Value, Option<i64>) = lua.scope(|scope| {
            let command = scope.create_function_mut(|lua, (words, count): (Table, usize)| {
                let memory = state.lock().memory;
                let reply = convert::words(&words, count, memory)?.map_or_else(Ok, |words| command(&words));
                let mut state = state.lock();
                state.halt = state.halt.take().or(reply.as_ref().err().cloned());
                let protocol = state.check().map(|()| state.protocol)?;
                drop(state);
                convert::to_lua(lua, reply.unwrap_or(Frame::Null), protocol)
            })?;
            self.run.call((function, command, keys?, args?, script.function.is_some()))
        })?;
        if is_done {
            let (memory, own) = {
                let state = state.lock();
                (state.memory, state.protocol)
            };
            return convert::Reply { room: memory, client: protocol, script: own }.frame(&value, 0);
        }
        let (name, source) = match &script.function {
            Some(name) => (String::from_utf8_lossy(name), "user_function"),
            None => (script.sha.as_str().into(), "user_script"),
        };
        Ok(Frame::error(format_args!("{} script: {name}, on @{source}:{}.", self.describe(&value)?, line.unwrap_or(1))))
    }

    /// Lua 5.1 does not collect when it runs out, so no script may leave much garbage to the next.
    fn settle(&mut self) -> mlua::Result<()> {
        if self.lua.used_memory() > 2 * self.settled + (256 << 10) {
            self.lua.set_memory_limit(0)?;
            self.lua.gc_collect()?;
            self.settled = self.lua.used_memory();
        }
        Ok(())
    }
}

/// Has an interpreter do the task within these limits. One that has been stopped is not used again.
fn with<T>(work: &mut Work, memory: usize, task: impl FnOnce(&mut Machine) -> mlua::Result<T>) -> Result<T, Halt> {
    let broken = |error: mlua::Error| {
        let cause = error.to_string();
        if ["memory", "too large"].iter().any(|words| cause.contains(words)) {
            Halt::Memory(memory)
        } else {
            Halt::Broken(cause.lines().next().unwrap_or_default().into())
        }
    };
    let idle = MACHINES.lock().pop();
    let mut machine = idle.map_or_else(Machine::new, Ok).map_err(broken)?;
    *machine.state.lock() = State::new(*work, memory);
    let result = machine.lua.set_memory_limit(machine.lua.used_memory() + memory).and_then(|_| task(&mut machine));
    let halt = {
        let mut state = machine.state.lock();
        *work = state.work;
        state.halt.take()
    };
    let is_sound = matches!((&halt, &result), (Some(Halt::Elsewhere), _) | (None, Ok(_)));
    if is_sound && machine.settle().is_ok() && machine.settled < 4 * COMPILED.1 {
        let mut machines = MACHINES.lock();
        if machines.len() < IDLE {
            machines.push(machine);
        }
    }
    halt.map_or_else(|| result.map_err(broken), Err)
}

/// One command of a script.
pub(super) type Command<'a> = &'a mut dyn FnMut(&[Bytes]) -> Result<Frame, Halt>;

/// `lists` are the keys and the other arguments, and `protocol` is the client's.
pub(super) fn run(
    (script, lists): (&Script, [Vec<Bytes>; 2]),
    protocol: Protocol,
    (work, memory): (&mut Work, usize),
    command: Command,
) -> Result<Frame, Halt> {
    with(work, memory, |machine| machine.call(script, lists, protocol, command))
}

fn loading<T>(task: impl FnOnce(&mut Machine) -> Tried<T>) -> Result<T, Frame> {
    with(&mut Work::new(LOADING.0), LOADING.1, task).unwrap_or_else(|halt| match halt {
        Halt::Work(_) => Err(refusal("Error registering functions: ERR FUNCTION LOAD timeout")),
        halt => Err(refusal(halt)),
    })
}

pub(super) fn check(script: &Script) -> Result<(), Frame> {
    loading(|machine| machine.find(script)).map(drop)
}

/// In the order of their names.
pub(super) fn functions(library: &[u8]) -> Result<Vec<Function>, Frame> {
    let describe = |name: LuaString, entry: Table| {
        let bytes = |text: LuaString| Bytes::copy_from_slice(&text.as_bytes());
        let names = entry.raw_get::<Table>("flags")?;
        let flags = names.sequence_values().try_fold(Flags::default(), |flags, name: mlua::Result<Value>| {
            flags.with(&name.ok()?.as_string()?.as_bytes())
        });
        let name = bytes(name);
        let description = entry.raw_get::<Option<LuaString>>("description")?.map(bytes);
        mlua::Result::Ok(match flags {
            _ if !header::is_name(&name) => Err(header::BAD_NAME),
            None => Err("unknown flag given"),
            Some(flags) => Ok(Function { name, description, flags }),
        })
    };
    let mut all: Vec<Function> = loading(|machine| match machine.register(library)? {
        Ok(functions) => {
            let all: Result<_, &str> = functions
                .pairs()
                .map(|pair| pair.and_then(|(name, it)| describe(name, it)))
                .collect::<mlua::Result<_>>()?;
            Ok(all.map_err(|why| refusal(format_args!("Error registering functions: ERR {why}"))))
        }
        Err(error) => Ok(Err(error)),
    })?;
    all.sort_by(|one, other| one.name.cmp(&other.name));
    if all.is_empty() { Err(refusal("No functions registered")) } else { Ok(all) }
}

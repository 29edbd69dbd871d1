//! The libraries that Redis adds to Lua.

mod bit;
mod json;
mod msgpack;
mod others;
mod state;
mod structs;

use std::cell::Cell;

use mlua::{Lua, LuaString, Table, Value};

pub use self::state::{Shared, State};
use super::convert;

/// What a script can change of the libraries. Each run begins with the defaults.
#[derive(Default)]
pub struct Settings {
    json: json::Settings,
    /// The state of `math.random`, once it has one.
    random: Option<u64>,
}

enum Fault {
    /// The script may catch it.
    Thrown(String),
    Lua(mlua::Error),
}

impl From<mlua::Error> for Fault {
    fn from(error: mlua::Error) -> Self {
        Self::Lua(error)
    }
}

impl From<&str> for Fault {
    fn from(text: &str) -> Self {
        Self::Thrown(text.into())
    }
}

impl From<String> for Fault {
    fn from(text: String) -> Self {
        Self::Thrown(text)
    }
}

enum Returned {
    One(Value),
    /// The first so many of the table.
    Many(Table, usize),
}

type Result<T = Returned> = std::result::Result<T, Fault>;
type Native = fn(&Call) -> Result;

/// One call of a function. Its arguments stay in a table, since Rust can hold only a few thousand of Lua's values.
struct Call<'a> {
    lua: &'a Lua,
    state: &'a Shared,
    name: &'static str,
    args: Table,
    count: usize,
    steps: Cell<usize>,
}

/// As Lua names it.
fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

impl Call<'_> {
    /// The first is 1.
    fn value(&self, index: usize) -> Result<Value> {
        Ok(self.args.raw_get(index)?)
    }

    fn bad_argument(&self, index: usize, why: impl std::fmt::Display) -> Fault {
        format!("bad argument #{index} to '{}' ({why})", self.name).into()
    }

    fn wrong_type(&self, index: usize, wanted: &str, value: &Value) -> Fault {
        let got = if index > self.count { "no value" } else { type_name(value) };
        self.bad_argument(index, format_args!("{wanted} expected, got {got}"))
    }

    fn number(&self, index: usize) -> Result<f64> {
        let value = self.value(index)?;
        let number =
            convert::number(&value).map_or_else(|| self.lua.coerce_number(value.clone()), |it| Ok(Some(it)))?;
        number.ok_or_else(|| self.wrong_type(index, "number", &value))
    }

    fn number_or(&self, index: usize, default: f64) -> Result<f64> {
        if self.value(index)?.is_nil() { Ok(default) } else { self.number(index) }
    }

    fn string(&self, index: usize) -> Result<LuaString> {
        let value = self.value(index)?;
        self.lua.coerce_string(value.clone())?.ok_or_else(|| self.wrong_type(index, "string", &value))
    }

    /// For each value that is read or written. `bytes` is what the result has come to.
    fn step(&self, bytes: usize) -> Result<()> {
        let mut state = self.state.lock();
        if bytes > state.memory {
            return Err(mlua::Error::runtime("the value is too large").into());
        }
        if self.steps.replace(self.steps.get() + 1) % 256 == 255 { Ok(state.check()?) } else { Ok(()) }
    }

    fn give_bytes(&self, bytes: &[u8]) -> Result {
        Ok(Returned::One(Value::String(self.lua.create_string(bytes)?)))
    }
}

fn give_number(number: impl Into<f64>) -> Result {
    Ok(Returned::One(Value::Number(number.into())))
}

/// Each library by its name, as the prelude takes them.
pub fn all(lua: &Lua, state: &Shared) -> mlua::Result<Table> {
    let host = lua.create_table_from([("null", Value::NULL)])?;
    for (library, natives) in [
        ("bit", bit::NATIVES),
        ("cjson", json::NATIVES),
        ("cmsgpack", msgpack::NATIVES),
        ("struct", structs::NATIVES),
        ("math", others::MATH),
        ("os", others::OS),
        ("redis", others::REDIS),
    ] {
        let table = lua.create_table()?;
        for &(name, native) in natives {
            let state = state.clone();
            let function = lua.create_function(move |lua, (args, count): (Table, usize)| {
                match native(&Call { lua, state: &state, name, args, count, steps: Cell::new(0) }) {
                    Ok(Returned::One(value)) => Ok((true, value, None)),
                    Ok(Returned::Many(table, count)) => Ok((true, Value::Table(table), Some(count))),
                    Err(Fault::Thrown(text)) => Ok((false, Value::String(lua.create_string(text)?), None)),
                    Err(Fault::Lua(error)) => Err(error),
                }
            })?;
            table.set(name, function)?;
        }
        host.set(library, table)?;
    }
    Ok(host)
}

//! Between Lua's values and Redis's or JSON's. A table may hold itself, or one string a million times, so each
//! conversion out of Lua has a depth and an allowance of bytes.

use bytes::Bytes;
use mlua::{Error, Lua, MultiValue, Result, Table, Value, Variadic};
use serde_json::Value as Json;

use crate::{Frame, frame::double};

const MAX_DEPTH: usize = 100;

fn spend(room: &mut usize, bytes: usize, depth: usize) -> Result<()> {
    *room = room
        .checked_sub(64 + bytes)
        .filter(|_| depth < MAX_DEPTH)
        .ok_or_else(|| Error::runtime("the value is too large"))?;
    Ok(())
}

pub fn words(_: &Lua, values: MultiValue, mut room: usize) -> std::result::Result<Vec<Bytes>, Frame> {
    let word = |value: &Value| {
        let word = match value {
            Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()),
            Value::Integer(number) => double(*number as f64).into(),
            Value::Number(number) => double(*number).into(),
            _ => return Err(Frame::error("ERR Lua redis lib command arguments must be strings or integers")),
        };
        spend(&mut room, word.len(), 0).map(|()| word).map_err(|_| Frame::error("ERR the command is too large"))
    };
    values.iter().map(word).collect()
}

/// As RESP2 would have it.
pub fn to_lua(lua: &Lua, frame: Frame) -> Result<Value> {
    Ok(match frame {
        Frame::Simple(text) => Value::Table(lua.create_table_from([("ok", &*text)])?),
        Frame::Error(text) => Value::Table(lua.create_table_from([("err", text)])?),
        Frame::Integer(number) => Value::Number(number as f64),
        Frame::Double(number) => Value::String(lua.create_string(larder_values::score_text(number))?),
        Frame::Keyed(items) => {
            to_lua(lua, Frame::Array(items.chunks(2).map(|pair| Frame::Array(pair.into())).collect()))?
        }
        Frame::Bulk(bytes) | Frame::Decimal(bytes) => Value::String(lua.create_string(&*bytes)?),
        Frame::Array(items) | Frame::Set(items) | Frame::Map(items) | Frame::Pairs(items) => {
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            items.into_iter().try_for_each(|item| table.raw_push(to_lua(lua, item)?))?;
            Value::Table(table)
        }
        _ => Value::Boolean(false),
    })
}

pub fn to_frame(value: &Value, room: &mut usize, depth: usize) -> Result<Frame> {
    spend(room, value.as_string().map_or(0, |text| text.as_bytes().len()), depth)?;
    Ok(match value {
        Value::String(text) => Frame::Bulk(Bytes::copy_from_slice(&text.as_bytes())),
        Value::Integer(number) => Frame::Integer(*number),
        Value::Number(number) => Frame::Integer(*number as i64),
        Value::Boolean(true) => Frame::Integer(1),
        Value::Table(table) => {
            let mut line = |field: &str| match table.raw_get(field)? {
                Value::String(text) => spend(room, text.as_bytes().len(), depth)
                    .map(|()| Some(text.to_string_lossy().replace(['\r', '\n'], " "))),
                _ => Ok(None),
            };
            match (line("err")?, line("ok")?) {
                (Some(text), _) => Frame::Error(text),
                (_, Some(text)) => Frame::Simple(text.into()),
                _ => Frame::Array(
                    table.sequence_values().map(|item| to_frame(&item?, room, depth + 1)).collect::<Result<_>>()?,
                ),
            }
        }
        _ => Frame::Null,
    })
}

fn to_json(value: &Value, room: &mut usize, depth: usize) -> Result<Json> {
    spend(room, value.as_string().map_or(0, |text| text.as_bytes().len()), depth)?;
    Ok(match value {
        Value::Nil | Value::LightUserData(_) => Json::Null,
        Value::Boolean(flag) => (*flag).into(),
        Value::Integer(number) => (*number).into(),
        Value::Number(number) if number.is_finite() => (*number).into(),
        Value::String(text) => (&*text.to_str()?).into(),
        Value::Table(table) if table.raw_len() > 0 && table.pairs::<Value, Value>().count() == table.raw_len() => {
            table.sequence_values().map(|item| to_json(&item?, room, depth + 1)).collect::<Result<_>>()?
        }
        Value::Table(table) => {
            let entry = |pair: Result<(String, Value)>| {
                let (name, value) = pair?;
                spend(room, name.len(), depth)?;
                Ok((name, to_json(&value, room, depth + 1)?))
            };
            Json::Object(table.pairs().map(entry).collect::<Result<_>>()?)
        }
        other => return Err(Error::runtime(format!("Cannot serialise {}", other.type_name()))),
    })
}

fn from_json(lua: &Lua, json: Json) -> Result<Value> {
    Ok(match json {
        Json::Null => Value::NULL,
        Json::Bool(flag) => Value::Boolean(flag),
        Json::Number(number) => Value::Number(number.as_f64().unwrap_or_default()),
        Json::String(text) => Value::String(lua.create_string(text)?),
        Json::Array(items) => {
            let table = lua.create_table()?;
            items.into_iter().try_for_each(|item| table.raw_push(from_json(lua, item)?))?;
            Value::Table(table)
        }
        Json::Object(entries) => {
            let table = lua.create_table()?;
            entries.into_iter().try_for_each(|(name, value)| table.raw_set(name, from_json(lua, value)?))?;
            Value::Table(table)
        }
    })
}

/// The functions that the prelude hands on as `redis.sha1hex`, `cjson` and `bit`.
pub fn library(lua: &Lua, memory: usize) -> Result<Table> {
    let (host, bit) = (lua.create_table()?, lua.create_table()?);
    host.set("sha1hex", lua.create_function(|_, text: mlua::LuaString| Ok(super::sha1(&text.as_bytes())))?)?;
    host.set(
        "encode",
        lua.create_function(move |_, value: Value| Ok(to_json(&value, &mut { memory }, 0)?.to_string()))?,
    )?;
    let decode = move |lua: &Lua, text: mlua::LuaString| {
        // Parsed, it may be sixteen times as large.
        spend(&mut { memory }, 4 * text.as_bytes().len(), 0)?;
        from_json(lua, serde_json::from_slice(&text.as_bytes()).map_err(Error::runtime)?)
    };
    host.set("decode", lua.create_function(decode)?)?;
    host.set("null", Value::NULL)?;
    type Fold = fn(i32, i32) -> i32;
    let folds: [(&str, Fold); 7] = [
        ("band", |a, b| a & b),
        ("bor", |a, b| a | b),
        ("bxor", |a, b| a ^ b),
        ("lshift", |a, b| a.wrapping_shl(b as u32)),
        ("rshift", |a, b| (a as u32).wrapping_shr(b as u32) as i32),
        ("arshift", |a, b| a.wrapping_shr(b as u32)),
        ("tobit", |a, _| a),
    ];
    for (name, fold) in folds {
        bit.set(
            name,
            lua.create_function(move |_, all: Variadic<f64>| Ok(all.iter().map(|&it| it as i64 as i32).reduce(fold)))?,
        )?;
    }
    bit.set("bnot", lua.create_function(|_, number: f64| Ok(!(number as i64 as i32)))?)?;
    host.set("bit", bit)?;
    Ok(host)
}

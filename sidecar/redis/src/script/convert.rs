//! Between Lua's values and Redis's. A table may hold itself, or one string a million times, so each conversion out
//! of Lua has a depth and an allowance of bytes.

use bytes::Bytes;
use larder_values::score_text;
use mlua::{Error, Lua, Result, Table, Value};

use crate::{Frame, Protocol, words::refusal};

const MAX_DEPTH: usize = 100;

fn spend(room: &mut usize, bytes: usize, depth: usize) -> Result<()> {
    let left = room.checked_sub(64 + bytes).filter(|_| depth < MAX_DEPTH);
    *room = left.ok_or_else(|| Error::runtime("the value is too large"))?;
    Ok(())
}

pub fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// The first `count` of the table, as the words of a command.
pub fn words(all: &Table, count: usize, mut room: usize) -> Result<std::result::Result<Vec<Bytes>, Frame>> {
    let mut words = Vec::with_capacity(count);
    for index in 1..=count {
        let word = match all.raw_get(index)? {
            Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()),
            other if let Some(number) = number(&other) => score_text(number).into(),
            _ => return Ok(Err(refusal("Lua redis lib command arguments must be strings or integers"))),
        };
        if spend(&mut room, word.len(), 0).is_err() {
            return Ok(Err(refusal("the command is too large")));
        }
        words.push(word);
    }
    Ok(Ok(words))
}

pub fn list(lua: &Lua, words: Vec<Bytes>) -> Result<Value> {
    sequence(lua, words.into_iter().map(Frame::Bulk), Protocol::Resp2)
}

fn sequence(lua: &Lua, items: impl ExactSizeIterator<Item = Frame>, protocol: Protocol) -> Result<Value> {
    let table = lua.create_table_with_capacity(items.len(), 0)?;
    items.zip(1..).try_for_each(|(item, index)| table.raw_set(index, to_lua(lua, item, protocol)?))?;
    Ok(Value::Table(table))
}

fn tagged(lua: &Lua, tag: &str, value: impl mlua::IntoLua) -> Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

/// As a client with that protocol would get it.
pub fn to_lua(lua: &Lua, frame: Frame, protocol: Protocol) -> Result<Value> {
    let resp3 = protocol == Protocol::Resp3;
    match frame {
        Frame::Simple(text) => tagged(lua, "ok", &*text),
        Frame::Error(text) => tagged(lua, "err", text),
        Frame::Integer(number) => Ok(Value::Number(number as f64)),
        Frame::Double(number) if resp3 => tagged(lua, "double", number),
        Frame::Decimal(text) if resp3 => tagged(lua, "double", larder_values::float(&text)),
        Frame::Double(number) => lua.create_string(score_text(number)).map(Value::String),
        Frame::Bulk(bytes) | Frame::Decimal(bytes) => lua.create_string(&*bytes).map(Value::String),
        Frame::Text(text) if resp3 => {
            tagged(lua, "verbatim_string", lua.create_table_from([("format", "txt"), ("string", &text)])?)
        }
        Frame::Text(text) => lua.create_string(text).map(Value::String),
        Frame::Map(items) | Frame::Keyed(items) if resp3 => {
            let table = lua.create_table()?;
            let mut items = items.into_iter().map(|item| to_lua(lua, item, protocol));
            while let Some((name, value)) = items.next().zip(items.next()) {
                table.raw_set(name?, value?)?;
            }
            tagged(lua, "map", table)
        }
        Frame::Set(items) if resp3 => {
            let table = lua.create_table()?;
            items.into_iter().try_for_each(|item| table.raw_set(to_lua(lua, item, protocol)?, true))?;
            tagged(lua, "set", table)
        }
        Frame::Pairs(items) if !resp3 => sequence(lua, items.into_iter(), protocol),
        Frame::Pairs(items) | Frame::Keyed(items) => {
            sequence(lua, items.chunks(2).map(|pair| Frame::Array(pair.into())), protocol)
        }
        Frame::Array(items) | Frame::Set(items) | Frame::Map(items) => sequence(lua, items.into_iter(), protocol),
        _ if resp3 => Ok(Value::Nil),
        _ => Ok(Value::Boolean(false)),
    }
}

/// Makes a reply of what a script has returned.
pub struct Reply {
    pub room: usize,
    /// The client's protocol, and the one that the script has chosen.
    pub client: Protocol,
    pub script: Protocol,
}

impl Reply {
    pub fn frame(&mut self, value: &Value, depth: usize) -> Result<Frame> {
        spend(&mut self.room, value.as_string().map_or(0, |text| text.as_bytes().len()), depth)?;
        Ok(match (value, self.script, self.client) {
            (Value::String(text), ..) => Frame::Bulk(Bytes::copy_from_slice(&text.as_bytes())),
            (Value::Integer(number), ..) => Frame::Integer(*number),
            (Value::Number(number), ..) => Frame::Integer(*number as i64),
            (Value::Boolean(flag), Protocol::Resp3, Protocol::Resp3) => {
                Frame::Written(if *flag { "#t\r\n" } else { "#f\r\n" }.into())
            }
            (Value::Boolean(flag), Protocol::Resp3, _) | (Value::Boolean(flag @ true), ..) => {
                Frame::Integer((*flag).into())
            }
            (Value::Table(table), ..) => self.of_table(table, depth + 1)?,
            _ => Frame::Null,
        })
    }

    fn text(&mut self, table: &Table, field: &str) -> Result<Option<Vec<u8>>> {
        let Value::String(text) = table.raw_get(field)? else { return Ok(None) };
        spend(&mut self.room, text.as_bytes().len(), 0).map(|()| Some(text.as_bytes().to_vec()))
    }

    fn line(&mut self, table: &Table, field: &str) -> Result<Option<String>> {
        Ok(self.text(table, field)?.map(|text| String::from_utf8_lossy(&text).replace(['\r', '\n'], " ")))
    }

    fn of_table(&mut self, table: &Table, depth: usize) -> Result<Frame> {
        let resp3 = self.client == Protocol::Resp3;
        if let Some(text) = self.line(table, "err")? {
            return Ok(Frame::Error(text));
        }
        if let Some(text) = self.line(table, "ok")? {
            return Ok(Frame::Simple(text.into()));
        }
        if let Some(number) = number(&table.raw_get("double")?) {
            return Ok(Frame::Double(number));
        }
        if let Some(digits) = self.line(table, "big_number")? {
            return Ok(if resp3 { Frame::Written(format!("({digits}\r\n").into()) } else { Frame::bulk(digits) });
        }
        if let Value::Table(inner) = table.raw_get("verbatim_string")?
            && let Some((format, text)) = self.text(&inner, "format")?.zip(self.text(&inner, "string")?)
        {
            let format = Vec::from_iter(format.into_iter().chain([b' '; 3]).take(3));
            let written = || [format!("={}\r\n", text.len() + 4).as_bytes(), &format, b":", &text, b"\r\n"].concat();
            return Ok(if resp3 { Frame::Written(written().into()) } else { Frame::bulk(text) });
        }
        for (field, with_values) in [("map", true), ("set", false)] {
            if let Value::Table(inner) = table.raw_get(field)? {
                let mut items = Vec::new();
                for pair in inner.pairs() {
                    let (name, value): (Value, Value) = pair?;
                    items.push(self.frame(&name, depth)?);
                    items.extend(with_values.then(|| self.frame(&value, depth)).transpose()?);
                }
                return Ok(if with_values { Frame::Map(items) } else { Frame::Set(items) });
            }
        }
        table.sequence_values().map(|item| self.frame(&item?, depth)).collect::<Result<_>>().map(Frame::Array)
    }
}

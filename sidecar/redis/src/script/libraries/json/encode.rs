//! `cjson.encode`.

use std::io::Write;

use mlua::{Table, Value};

use super::{MAX_DEPTH, Settings};
use crate::{
    frame::general,
    script::{
        convert::number,
        libraries::{Call, Fault, Result, type_name},
    },
};

struct Encoder<'a> {
    call: &'a Call<'a>,
    settings: Settings,
    out: Vec<u8>,
}

pub fn encode(call: &Call) -> Result {
    if call.count != 1 {
        return Err(call.bad_argument(1, "expected 1 argument"));
    }
    let settings = call.state.lock().settings.json;
    let mut encoder = Encoder { call, settings, out: Vec::new() };
    encoder.value(&call.value(1)?, 0)?;
    call.give_bytes(&encoder.out)
}

fn refusal(kind: &str, why: &str) -> Fault {
    format!("Cannot serialise {kind}: {why}").into()
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: i64) -> Result<()> {
        self.call.step(self.out.len())?;
        match value {
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Boolean(flag) => self.out.extend_from_slice(if *flag { b"true" } else { b"false" }),
            Value::Table(table) => return self.table(table, depth + 1),
            _ if value.is_nil() || value.is_null() => self.out.extend_from_slice(b"null"),
            _ => return self.number(number(value).ok_or_else(|| refusal(type_name(value), "type not supported"))?),
        }
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match b"\"\\/\x08\x0c\n\r\t".iter().position(|&special| special == byte) {
                Some(at) => self.out.extend([b'\\', b"\"\\/bfnrt"[at]]),
                None if byte < 0x20 || byte == 0x7f => _ = write!(self.out, "\\u{byte:04x}"),
                None => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn number(&mut self, number: f64) -> Result<()> {
        let text = match self.settings.encodes_invalid {
            _ if number.is_finite() => general(number, self.settings.precision as i32),
            0 => return Err(refusal("number", "must not be NaN or Inf")),
            1 => number.to_string().to_lowercase(),
            _ => "null".into(),
        };
        self.out.extend_from_slice(text.as_bytes());
        Ok(())
    }

    /// The table's highest index, unless it is to be an object.
    fn length(&self, table: &Table) -> Result<Option<usize>> {
        let mut highest = 0.0f64;
        let mut count = 0.0;
        for pair in table.pairs() {
            let (key, _): (Value, Value) = pair?;
            let Some(index) = number(&key).filter(|index| index.fract() == 0.0 && *index >= 1.0) else {
                return Ok(None);
            };
            highest = highest.max(index);
            count += 1.0;
        }
        let Settings { sparse_ratio, sparse_safe, converts_sparse, .. } = self.settings;
        match sparse_ratio > 0 && highest > count * sparse_ratio as f64 && highest > sparse_safe as f64 {
            true if converts_sparse == 0 => Err(refusal("table", "excessively sparse array")),
            is_sparse => Ok((!is_sparse && highest > 0.0).then_some(highest as usize)),
        }
    }

    fn table(&mut self, table: &Table, depth: i64) -> Result<()> {
        if depth > self.settings.encode_depth.min(MAX_DEPTH) {
            return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
        }
        if let Some(length) = self.length(table)? {
            for index in 1..=length {
                self.out.push(if index == 1 { b'[' } else { b',' });
                self.value(&table.raw_get(index)?, depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        for (at, pair) in table.pairs().enumerate() {
            let (key, value): (Value, Value) = pair?;
            self.out.extend((at > 0).then_some(b','));
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        if let Value::String(text) = key {
            self.string(&text.as_bytes());
        } else {
            self.out.push(b'"');
            self.number(number(key).ok_or_else(|| refusal(type_name(key), "table key must be a number or string"))?)?;
            self.out.push(b'"');
        }
        self.out.push(b':');
        Ok(())
    }
}

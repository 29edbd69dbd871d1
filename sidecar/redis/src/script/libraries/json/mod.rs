//! `cjson`, down to its output and its errors. Strings are bytes, whether or not they are UTF-8.

mod decode;
mod encode;

use mlua::Value;

use super::{Call, Native, Result, Returned};

/// Neither depth can be set higher, since each level takes some of the thread's stack.
const MAX_DEPTH: i64 = 1000;

pub const NATIVES: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_max_depth", |call| set(call, &[(1, i32::MAX.into(), |it| &mut it.encode_depth)])),
    ("decode_max_depth", |call| set(call, &[(1, i32::MAX.into(), |it| &mut it.decode_depth)])),
    ("encode_number_precision", |call| set(call, &[(1, 14, |it| &mut it.precision)])),
    ("encode_keep_buffer", |call| set(call, &[(0, SWITCH, |it| &mut it.keeps_buffer)])),
    ("encode_invalid_numbers", |call| set(call, &[(0, SWITCH_OR_NULL, |it| &mut it.encodes_invalid)])),
    ("decode_invalid_numbers", |call| set(call, &[(0, SWITCH, |it| &mut it.decodes_invalid)])),
    ("encode_sparse_array", |call| set(call, &SPARSE)),
];

/// In place of the highest number, for settings that are given as a flag or as one of [`WORDS`].
const SWITCH: i64 = 1;
const SWITCH_OR_NULL: i64 = 2;
const WORDS: [&str; 3] = ["off", "on", "null"];

/// The lowest and highest that it may be, and where it is kept.
type Setting = (i64, i64, fn(&mut Settings) -> &mut i64);

const SPARSE: [Setting; 3] = [
    (0, SWITCH, |it| &mut it.converts_sparse),
    (0, i32::MAX as i64, |it| &mut it.sparse_ratio),
    (0, i32::MAX as i64, |it| &mut it.sparse_safe),
];

#[derive(Clone, Copy)]
pub struct Settings {
    encode_depth: i64,
    decode_depth: i64,
    precision: i64,
    keeps_buffer: i64,
    encodes_invalid: i64,
    decodes_invalid: i64,
    converts_sparse: i64,
    sparse_ratio: i64,
    sparse_safe: i64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_depth: MAX_DEPTH,
            decode_depth: MAX_DEPTH,
            precision: 14,
            keeps_buffer: 1,
            encodes_invalid: 0,
            decodes_invalid: 1,
            converts_sparse: 0,
            sparse_ratio: 2,
            sparse_safe: 10,
        }
    }
}

/// Takes each argument that is given, and returns what the settings then are.
fn set(call: &Call, settings: &[Setting]) -> Result {
    let now = call.lua.create_table()?;
    for (index, &(least, most, place)) in (1..).zip(settings) {
        let is_switch = most <= SWITCH_OR_NULL;
        let given = match call.value(index)? {
            Value::Nil => None,
            Value::Boolean(flag) if is_switch => Some(flag.into()),
            _ if is_switch => {
                let word = call.string(index)?;
                let known = (least..=most).find(|&at| word == WORDS[at as usize]);
                Some(
                    known
                        .ok_or_else(|| call.bad_argument(index, format_args!("invalid option '{}'", word.display())))?,
                )
            }
            _ => {
                let number = Some(call.number(index)? as i64).filter(|number| (least..=most).contains(number));
                Some(
                    number.ok_or_else(|| {
                        call.bad_argument(1, format_args!("expected integer between {least} and {most}"))
                    })?,
                )
            }
        };
        let setting = {
            let json = &mut call.state.lock().settings.json;
            *place(json) = given.unwrap_or(*place(json));
            *place(json)
        };
        match setting {
            0 | 1 if is_switch => now.raw_set(index, setting == 1)?,
            _ if is_switch => now.raw_set(index, WORDS[2])?,
            _ => now.raw_set(index, setting)?,
        }
    }
    Ok(Returned::Many(now, settings.len()))
}

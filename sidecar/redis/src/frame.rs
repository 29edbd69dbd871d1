//! Replies, and how RESP2 and RESP3 write them.

use std::{borrow::Cow, fmt::Display};

use bytes::Bytes;
use larder_values::score_text;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Frame {
    Simple(Cow<'static, str>),
    Error(String),
    Integer(i64),
    Double(f64),
    Bulk(Bytes),
    /// Text for people, which RESP3 marks as such.
    Text(String),
    Null,
    NullArray,
    Array(Vec<Frame>),
    /// The start of an array whose elements follow as frames of their own.
    ArrayOf(usize),
    Set(Vec<Frame>),
    /// Names and values in turn. RESP3 writes the first as a map, and the second as an array of pairs.
    Map(Vec<Frame>),
    Pairs(Vec<Frame>),
    Push(Vec<Frame>),
    /// A frame that has been written already.
    Written(Bytes),
    /// A fraction that has been written out.
    Decimal(Bytes),
    /// Names and values in turn, as a map in RESP3 and an array of pairs in RESP2.
    Keyed(Vec<Frame>),
}

pub const OK: Frame = Frame::simple("OK");

/// Where frames are written.
pub trait Buffer {
    /// The end of the buffer.
    fn tail(&mut self) -> &mut Vec<u8>;

    /// Adds bytes that the buffer may keep without a copy.
    fn append_shared(&mut self, bytes: &Bytes) {
        self.tail().extend_from_slice(bytes);
    }
}

impl Buffer for Vec<u8> {
    fn tail(&mut self) -> &mut Vec<u8> {
        self
    }
}

#[inline]
fn line(kind: u8, text: &[u8], out: &mut Vec<u8>) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn length(kind: u8, length: usize, out: &mut Vec<u8>) {
    line(kind, itoa::Buffer::new().format(length).as_bytes(), out);
}

#[inline]
pub fn write_bulk(bytes: &[u8], out: &mut Vec<u8>) {
    out.reserve(bytes.len() + 16);
    length(b'$', bytes.len(), out);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// As C's `%g` writes it, with that many digits.
pub(crate) fn general(number: f64, precision: i32) -> String {
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let Some((digits, Ok(power))) = scientific.split_once('e').map(|(digits, power)| (digits, power.parse::<i32>()))
    else {
        return scientific;
    };
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text.into() }
    };
    match power {
        -4.. if power < precision => trim(&format!("{number:.*}", (precision - 1 - power) as usize)),
        _ => format!("{}e{power:+03}", trim(digits)),
    }
}

fn write_pairs(items: &[Frame], protocol: Protocol, out: &mut impl Buffer) {
    for pair in items.chunks(2) {
        length(b'*', pair.len(), out.tail());
        for item in pair {
            item.write(protocol, out);
        }
    }
}

impl Frame {
    pub const fn simple(text: &'static str) -> Self {
        Self::Simple(Cow::Borrowed(text))
    }

    /// A line break in the text, which may quote the client, would end the frame early.
    pub fn error(text: impl Display) -> Self {
        Self::Error(text.to_string().replace(['\r', '\n'], " "))
    }

    pub fn bulk(text: impl Into<Bytes>) -> Self {
        Self::Bulk(text.into())
    }

    pub fn map(pairs: impl IntoIterator<Item = (&'static str, Frame)>) -> Self {
        Self::Map(pairs.into_iter().flat_map(|(name, value)| [Self::bulk(name), value]).collect())
    }

    /// Lines of help, after one that says how the command is called.
    pub fn help(command: &str, lines: &[&'static str]) -> Self {
        let first = Self::Simple(format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:").into());
        Self::Array([first].into_iter().chain(lines.iter().copied().chain(["HELP"]).map(Self::simple)).collect())
    }

    /// Writes it as a part of a longer frame of its kind, which has `total` bytes or elements.
    pub fn write_part(&self, protocol: Protocol, total: usize, [is_first, is_last]: [bool; 2], out: &mut impl Buffer) {
        let (kind, count) = match (self, protocol) {
            (Self::Bulk(_), _) => (b'$', total),
            (Self::Set(_), Protocol::Resp3) => (b'~', total),
            (Self::Map(_), Protocol::Resp3) => (b'%', total / 2),
            (Self::Pairs(_), Protocol::Resp3) => (b'*', total / 2),
            _ => (b'*', total),
        };
        if is_first {
            length(kind, count, out.tail());
        }
        match self {
            Self::Bulk(bytes) => out.append_shared(bytes),
            Self::Pairs(items) if protocol == Protocol::Resp3 => write_pairs(items, protocol, out),
            Self::Array(items) | Self::Set(items) | Self::Map(items) | Self::Pairs(items) => {
                for item in items {
                    item.write(protocol, out);
                }
            }
            _ => {}
        }
        if is_last && kind == b'$' {
            out.tail().extend_from_slice(b"\r\n");
        }
    }

    pub fn write(&self, protocol: Protocol, out: &mut impl Buffer) {
        let resp3 = protocol == Protocol::Resp3;
        let mut all = |kind: u8, count: usize, items: &[Frame]| {
            length(if resp3 { kind } else { b'*' }, if resp3 { count } else { items.len() }, out.tail());
            for item in items {
                item.write(protocol, out);
            }
        };
        match self {
            Self::Array(items) => all(b'*', items.len(), items),
            Self::Set(items) => all(b'~', items.len(), items),
            Self::Push(items) => all(b'>', items.len(), items),
            Self::Map(items) => all(b'%', items.len() / 2, items),
            Self::Keyed(items) if resp3 => all(b'%', items.len() / 2, items),
            Self::Pairs(items) if !resp3 => all(b'*', items.len(), items),
            Self::Pairs(items) | Self::Keyed(items) => {
                length(b'*', items.len() / 2, out.tail());
                write_pairs(items, protocol, out);
            }
            Self::Decimal(text) if resp3 => line(b',', text, out.tail()),
            Self::Decimal(text) => write_bulk(text, out.tail()),
            Self::Simple(text) => line(b'+', text.as_bytes(), out.tail()),
            Self::Error(text) => line(b'-', text.as_bytes(), out.tail()),
            Self::Integer(number) => line(b':', itoa::Buffer::new().format(*number).as_bytes(), out.tail()),
            Self::Double(number) if resp3 => line(b',', score_text(*number).as_bytes(), out.tail()),
            Self::Double(number) => write_bulk(score_text(*number).as_bytes(), out.tail()),
            Self::Null | Self::NullArray if resp3 => line(b'_', b"", out.tail()),
            Self::Null => line(b'$', b"-1", out.tail()),
            Self::NullArray => line(b'*', b"-1", out.tail()),
            Self::ArrayOf(count) => length(b'*', *count, out.tail()),
            Self::Bulk(bytes) => {
                length(b'$', bytes.len(), out.tail());
                out.append_shared(bytes);
                out.tail().extend_from_slice(b"\r\n");
            }
            Self::Text(text) if resp3 => line(b'=', format!("{}\r\ntxt:{text}", text.len() + 4).as_bytes(), out.tail()),
            Self::Text(text) => write_bulk(text.as_bytes(), out.tail()),
            Self::Written(bytes) => out.append_shared(bytes),
        }
    }
}

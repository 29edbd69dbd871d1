//! Replies, and how RESP2 and RESP3 write them.

use std::{borrow::Cow, fmt::Display};

use bytes::Bytes;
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
}

pub const OK: Frame = Frame::simple("OK");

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

/// As C's `%.17g` writes it.
pub(crate) fn double(number: f64) -> String {
    let scientific = format!("{number:.16e}");
    let Some((digits, Ok(power))) = scientific.split_once('e').map(|(digits, power)| (digits, power.parse::<i32>()))
    else {
        return scientific;
    };
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text.into() }
    };
    match power {
        -4..17 => trim(&format!("{number:.*}", (16 - power) as usize)),
        _ => format!("{}e{power:+03}", trim(digits)),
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

    pub fn write(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let resp3 = protocol == Protocol::Resp3;
        let mut all = |kind: u8, count: usize, items: &[Frame]| {
            length(if resp3 { kind } else { b'*' }, if resp3 { count } else { items.len() }, out);
            items.iter().for_each(|item| item.write(protocol, out));
        };
        match self {
            Self::Array(items) => all(b'*', items.len(), items),
            Self::Set(items) => all(b'~', items.len(), items),
            Self::Push(items) => all(b'>', items.len(), items),
            Self::Map(items) => all(b'%', items.len() / 2, items),
            Self::Pairs(items) if !resp3 => all(b'*', items.len(), items),
            Self::Pairs(items) => {
                length(b'*', items.len() / 2, out);
                items.chunks(2).for_each(|pair| Self::Array(pair.into()).write(protocol, out));
            }
            Self::Simple(text) => line(b'+', text.as_bytes(), out),
            Self::Error(text) => line(b'-', text.as_bytes(), out),
            Self::Integer(number) => line(b':', itoa::Buffer::new().format(*number).as_bytes(), out),
            Self::Double(number) if resp3 => line(b',', double(*number).as_bytes(), out),
            Self::Double(number) => write_bulk(double(*number).as_bytes(), out),
            Self::Null | Self::NullArray if resp3 => line(b'_', b"", out),
            Self::Null => line(b'$', b"-1", out),
            Self::NullArray => line(b'*', b"-1", out),
            Self::ArrayOf(count) => length(b'*', *count, out),
            Self::Bulk(bytes) => write_bulk(bytes, out),
            Self::Text(text) if resp3 => line(b'=', format!("{}\r\ntxt:{text}", text.len() + 4).as_bytes(), out),
            Self::Text(text) => write_bulk(text.as_bytes(), out),
            Self::Written(bytes) => out.extend_from_slice(bytes),
        }
    }
}

//! Replies, and how RESP2 and RESP3 write them.

use std::{fmt::Display, io::Write};

use bytes::Bytes;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Clone, Debug)]
pub enum Frame {
    Simple(&'static str),
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    /// Text for people, which RESP3 marks as such.
    Text(String),
    Null,
    Array(Vec<Frame>),
    /// The start of an array whose elements follow as frames of their own.
    ArrayOf(usize),
    Map(Vec<(&'static str, Frame)>),
    /// A map whose names and values come in turn.
    Pairs(Vec<Frame>),
    Push(Vec<Frame>),
}

pub const OK: Frame = Frame::Simple("OK");

impl Frame {
    /// A line break in the text, which may quote the client, would end the frame early.
    pub fn error(text: impl Display) -> Self {
        Self::Error(text.to_string().replace(['\r', '\n'], " "))
    }

    pub fn bulk(text: impl Into<Bytes>) -> Self {
        Self::Bulk(text.into())
    }

    pub fn write(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let resp3 = protocol == Protocol::Resp3;
        let mut line = |kind: char, text: &dyn Display| _ = write!(out, "{kind}{text}\r\n");
        match self {
            Self::Simple(text) => line('+', text),
            Self::Error(text) => line('-', text),
            Self::Integer(number) => line(':', number),
            Self::Null if resp3 => line('_', &""),
            Self::Null => line('$', &-1),
            Self::ArrayOf(length) => line('*', length),
            Self::Bulk(bytes) => {
                line('$', &bytes.len());
                out.reserve(bytes.len() + 2);
                out.extend_from_slice(bytes);
                out.extend_from_slice(b"\r\n");
            }
            Self::Text(text) if resp3 => line('=', &format_args!("{}\r\ntxt:{text}", text.len() + 4)),
            Self::Text(text) => line('$', &format_args!("{}\r\n{text}", text.len())),
            Self::Pairs(items) if resp3 => {
                line('%', &(items.len() / 2));
                items.iter().for_each(|item| item.write(protocol, out));
            }
            Self::Array(items) | Self::Pairs(items) | Self::Push(items) => {
                line(if resp3 && matches!(self, Self::Push(_)) { '>' } else { '*' }, &items.len());
                items.iter().for_each(|item| item.write(protocol, out));
            }
            Self::Map(pairs) => {
                if resp3 {
                    line('%', &pairs.len())
                } else {
                    line('*', &(2 * pairs.len()))
                }
                for (name, value) in pairs {
                    Self::bulk(*name).write(protocol, out);
                    value.write(protocol, out);
                }
            }
        }
    }
}

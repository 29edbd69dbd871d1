//! What an operation comes to. As with operations, new variants go at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Content, Facts, Failure, Kind, Refusal, Seq, Value};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub key: Bytes,
    pub kind: Kind,
    pub version: Seq,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Value(Option<Bytes>),
    Flag(bool),
    Integer(i64),
    Ttl(Ttl),
    Failed(Failure),
    Item(Option<Box<(Content, Seq)>>),
    Version(Option<Seq>),
    Kind(Option<Kind>),
    Values(Vec<Option<Bytes>>),
    /// `next` is `None` at the partition's end.
    Page {
        keys: Vec<Listed>,
        next: Option<u64>,
    },
    /// What the interpreter gave, or `None` if a watched key had changed.
    Program(Option<Bytes>),
    /// A reply with a structure of its own.
    Tokens(Vec<Token>),
    Part(Box<Part>),
    /// As `Item`, for a value that is not flat. That of the content is empty.
    Whole(Box<(Content, Seq, Value)>),
    Facts(Option<Box<Facts>>),
    /// The reply has this many bytes, which is more than the caller has room for. The request is still open.
    TooLong(u64),
    /// To a step of a transaction.
    Many(#[serde(deserialize_with = "crate::unnested")] Vec<Reply>),
    /// Protocol 3 begins here. To word of a changed row, which waits for no store.
    Heeded,
    /// To a flush of a partition whose store has ever refused an acknowledged change.
    Refused(Box<Refusal>),
    /// Whether the item in memory has a filter's tags. `None` if memory knows nothing of the key.
    Compared(Option<bool>),
}

/// An array or a map is followed by the tokens of its elements. A map's number is that of its pairs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Token {
    Null,
    NullArray,
    Integer(i64),
    Bulk(Bytes),
    /// A fraction, written out.
    Decimal(Bytes),
    Array(u32),
    Map(u32),
}

impl Token {
    pub fn size(&self) -> usize {
        size_of::<Self>() + if let Self::Bulk(bytes) | Self::Decimal(bytes) = self { bytes.len() } else { 0 }
    }
}

/// Some of a long reply. Asking again with `version` and `next` gives more of the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub version: Seq,
    /// The bytes or elements of the whole reply.
    pub total: u64,
    pub next: Option<u64>,
    pub piece: Piece,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Piece {
    Bytes(Bytes),
    Values(Vec<Option<Bytes>>),
    /// One array.
    Tokens(Vec<Token>),
}

impl From<Piece> for Reply {
    fn from(piece: Piece) -> Self {
        match piece {
            Piece::Bytes(bytes) => Self::Value(Some(bytes)),
            Piece::Values(values) => Self::Values(values),
            Piece::Tokens(tokens) => Self::Tokens(tokens),
        }
    }
}

fn size_of_values(values: &[Option<Bytes>]) -> usize {
    values.iter().map(|value| size_of::<Bytes>() + value.as_ref().map_or(0, Bytes::len)).sum()
}

impl Reply {
    /// The bytes of the values in it.
    pub fn size(&self) -> usize {
        match self {
            Self::Value(Some(value)) | Self::Program(Some(value)) => value.len(),
            Self::Item(Some(item)) => item.0.size(),
            Self::Values(values) => size_of_values(values),
            Self::Tokens(tokens) => tokens.iter().map(Token::size).sum(),
            Self::Part(part) => match &part.piece {
                Piece::Bytes(bytes) => bytes.len(),
                Piece::Values(values) => size_of_values(values),
                Piece::Tokens(tokens) => tokens.iter().map(Token::size).sum(),
            },
            Self::Whole(whole) => whole.0.size() + whole.2.size(),
            Self::Many(replies) => replies.iter().map(Self::size).sum(),
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ttl {
    NoItem,
    Forever,
    Millis(u64),
}

//! How an operation's reply is put to a Redis client.

use bytes::Bytes;
use larder_values::{Facts, Token, integer, score_text};
use larder_values::{Failure, Kind, Reply, Ttl};

use crate::{Frame, OK, encodings, glob};

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    /// A flag as 0 or 1, a TTL in milliseconds, values as an array.
    Plain,
    /// OK, or null for a flag that is not set.
    Status,
    Seconds,
    /// Null for an item of another kind.
    Lenient,
    /// Of values: the first, whether that is there or its length, whether each is there, or all as a map or set.
    First,
    Exists,
    Length,
    EachExists,
    Map,
    Set,
    /// Of values that are scores: the first, all, or every other one, after its member.
    Score,
    Scores,
    Scored,
    Tags,
    /// Of values: names and values in pairs, or a member and its score without those.
    Pairs,
    FlatScored,
    RankAndScore,
    /// Values, or the null array if there is no item.
    Popped,
    /// The cursor and the rest of a page of a scan, in groups of `width`.
    Scanned {
        pattern: Option<Bytes>,
        width: usize,
        scores: bool,
    },
    Fact(Fact),
    /// For bad arguments that Redis reads only once it has found an item of this kind: the reply without one, and the error.
    Refusal(Kind, Box<[Frame; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fact {
    Encoding,
    Memory,
    Owners,
    Idle,
    Uses,
}

/// No reply of a command is nested deeper.
const MAX_DEPTH: usize = 8;

pub fn failed(failure: &Failure) -> Frame {
    let code = match failure {
        Failure::Worded(text) => return Frame::error(text),
        Failure::OutOfMemory => "OOM",
        Failure::WrongKind => "WRONGTYPE",
        Failure::Apart => "CROSSSLOT",
        Failure::DatabaseClosed => "TRYAGAIN",
        _ => "ERR",
    };
    Frame::error(format_args!("{code} {failure}"))
}

impl From<Failure> for Frame {
    fn from(failure: Failure) -> Self {
        failed(&failure)
    }
}

fn bulk(value: Option<Bytes>) -> Frame {
    value.map_or(Frame::Null, Frame::Bulk)
}

fn score(value: Option<Bytes>) -> Frame {
    value.and_then(|bytes| Some(f64::from_be_bytes(*bytes.first_chunk()?))).map_or(Frame::Null, Frame::Double)
}

fn scored(values: impl IntoIterator<Item = Option<Bytes>>) -> Vec<Frame> {
    values.into_iter().zip([bulk, score].into_iter().cycle()).map(|(value, frame)| frame(value)).collect()
}

fn of_tokens(tokens: &mut std::vec::IntoIter<Token>, depth: usize) -> Frame {
    let token = tokens.next().filter(|_| depth < MAX_DEPTH);
    let mut elements = |count: usize| (0..count.min(tokens.len())).map(|_| of_tokens(tokens, depth + 1)).collect();
    match token {
        None | Some(Token::Null) => Frame::Null,
        Some(Token::NullArray) => Frame::NullArray,
        Some(Token::Integer(number)) => Frame::Integer(number),
        Some(Token::Bulk(bytes)) => Frame::Bulk(bytes),
        Some(Token::Decimal(text)) => Frame::Decimal(text),
        Some(Token::Array(count)) => Frame::Array(elements(count as usize)),
        Some(Token::Map(pairs)) => Frame::Map(elements(2 * pairs as usize)),
    }
}

fn page(cursor: Frame, values: &[Option<Bytes>], pattern: Option<&Bytes>, width: usize, scores: bool) -> Frame {
    let is_wanted = |name: &Bytes| pattern.is_none_or(|pattern| glob::matches(pattern, name));
    let found = values.chunks(width).filter(|group| group[0].as_ref().is_some_and(is_wanted)).flatten().cloned();
    let as_text = |frame| if let Frame::Double(score) = frame { Frame::bulk(score_text(score)) } else { frame };
    let found = if scores { scored(found).into_iter().map(as_text).collect() } else { found.map(bulk).collect() };
    Frame::Array(vec![cursor, Frame::Array(found)])
}

impl Fact {
    fn of(self, facts: &Facts) -> Frame {
        let untracked = |is: &str, what: &str| {
            Frame::error(format_args!(
                "ERR An LFU maxmemory policy {is} selected, {what} not tracked. Please note that when switching \
                 between policies at runtime LRU and LFU data will take some time to adjust."
            ))
        };
        match (self, facts.uses) {
            (Self::Encoding, _) => Frame::bulk(encodings::name(facts)),
            (Self::Memory, _) => Frame::Integer(facts.memory as i64),
            (Self::Owners, _) => Frame::Integer(1),
            (Self::Idle, None) => Frame::Integer((facts.idle.saturating_add(500) / 1000) as i64),
            (Self::Idle, Some(_)) => untracked("is", "idle time"),
            (Self::Uses, Some(uses)) => Frame::Integer(uses.into()),
            (Self::Uses, None) => untracked("is not", "access frequency"),
        }
    }
}

impl Shape {
    fn values(&self, values: Vec<Option<Bytes>>) -> Frame {
        let first = || values.first().cloned().flatten();
        match self {
            Self::First => bulk(first()),
            Self::Exists => Frame::Integer(first().is_some().into()),
            Self::Length => Frame::Integer(first().map_or(0, |value| value.len() as i64)),
            Self::EachExists => {
                Frame::Array(values.iter().map(|value| Frame::Integer(value.is_some().into())).collect())
            }
            Self::Map => Frame::Map(values.into_iter().map(bulk).collect()),
            Self::Set => Frame::Set(values.into_iter().map(bulk).collect()),
            Self::Score => score(first()),
            Self::Scores => Frame::Array(values.into_iter().map(score).collect()),
            Self::Scored => Frame::Pairs(scored(values)),
            Self::Scanned { pattern, width, scores } => {
                page(bulk(first()), values.get(1..).unwrap_or_default(), pattern.as_ref(), *width, *scores)
            }
            Self::Pairs => Frame::Pairs(values.into_iter().map(bulk).collect()),
            Self::FlatScored => Frame::Array(scored(values)),
            Self::RankAndScore => match first().and_then(|rank| integer(&rank)) {
                Some(rank) => Frame::Array(vec![Frame::Integer(rank), score(values.last().cloned().flatten())]),
                None => Frame::NullArray,
            },
            _ => Frame::Array(values.into_iter().map(bulk).collect()),
        }
    }

    pub fn frame(&self, reply: Reply) -> Frame {
        match (reply, self) {
            (Reply::Failed(Failure::WrongKind), Self::Lenient)
            | (Reply::Flag(false) | Reply::Version(None), Self::Status) => Frame::Null,
            (Reply::Failed(failure), _) => failed(&failure),
            (Reply::Kind(Some(found)), Self::Refusal(kind, _)) if found != *kind => failed(&Failure::WrongKind),
            (Reply::Kind(found), Self::Refusal(_, frames)) => frames[usize::from(found.is_some())].clone(),
            (Reply::Value(None), Self::Popped) => Frame::NullArray,
            (Reply::Value(value), _) => bulk(value),
            (Reply::Tokens(tokens), _) => of_tokens(&mut tokens.into_iter(), 0),
            (Reply::Facts(facts), Self::Fact(fact)) => facts.map_or(Frame::Null, |facts| fact.of(&facts)),
            (_, Self::Status) => OK,
            (Reply::Flag(flag), _) => Frame::Integer(flag.into()),
            (Reply::Integer(number), _) => Frame::Integer(number),
            (Reply::Ttl(Ttl::NoItem), _) => Frame::Integer(-2),
            (Reply::Ttl(Ttl::Forever), _) => Frame::Integer(-1),
            (Reply::Ttl(Ttl::Millis(millis)), Self::Seconds) => {
                Frame::Integer((millis.saturating_add(500) / 1000) as i64)
            }
            (Reply::Ttl(Ttl::Millis(millis)), _) => Frame::Integer(i64::try_from(millis).unwrap_or(i64::MAX)),
            (Reply::Kind(kind), _) => Frame::simple(kind.map_or("none", Kind::name)),
            (Reply::Values(values), _) => self.values(values),
            (Reply::Item(item), Self::Tags) => item.map_or(Frame::NullArray, |item| {
                Frame::Array(item.0.tags.to_vec().into_iter().map(Frame::bulk).collect())
            }),
            _ => Frame::error("ERR a peer answered with a reply to another command"),
        }
    }
}

//! How an operation's reply is put to a Redis client.

use bytes::Bytes;
use larder_replication::{Failure, Kind, Reply, Ttl};

use crate::{Frame, OK, glob};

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
    /// A random choice among values that come in groups of `width`: one, that many, or if negative with repeats.
    Sample {
        count: Option<i64>,
        width: usize,
    },
    /// The one page of a scan of groups of `width`.
    Page {
        pattern: Option<Bytes>,
        width: usize,
        scores: bool,
    },
    Tags,
}

pub fn failed(failure: &Failure) -> Frame {
    let code = match failure {
        Failure::OutOfMemory => "OOM",
        Failure::WrongKind => "WRONGTYPE",
        Failure::Apart => "CROSSSLOT",
        _ => "ERR",
    };
    Frame::error(format_args!("{code} {failure}"))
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

fn sample(values: &[Option<Bytes>], count: Option<i64>, width: usize) -> Frame {
    let mut groups: Vec<_> = values.chunks(width).collect();
    fastrand::shuffle(&mut groups);
    let chosen: Vec<_> = match count {
        None => return bulk(groups.first().and_then(|group| group[0].clone())),
        Some(count @ 0..) => groups.into_iter().take(count as usize).collect(),
        Some(count) => (0..count.unsigned_abs()).map_while(|_| fastrand::choice(&groups).copied()).collect(),
    };
    let size: usize = chosen.iter().copied().flatten().flatten().map(Bytes::len).sum();
    let frames = chosen.into_iter().flatten().cloned().map(bulk).collect();
    match width {
        _ if size > larder_replication::MAX_VALUE => failed(&Failure::ValueTooLarge(size)),
        1 => Frame::Array(frames),
        _ => Frame::Pairs(frames),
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
            Self::Sample { count, width } => sample(&values, *count, *width),
            Self::Page { pattern, width, scores } => {
                let is_wanted = |name: &Bytes| pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, name));
                let found =
                    values.chunks(*width).filter(|group| group[0].as_ref().is_some_and(is_wanted)).flatten().cloned();
                let as_text = |frame| {
                    if let Frame::Double(score) = frame { Frame::bulk(crate::frame::double(score)) } else { frame }
                };
                let found =
                    if *scores { scored(found).into_iter().map(as_text).collect() } else { found.map(bulk).collect() };
                Frame::Array(vec![Frame::bulk("0"), Frame::Array(found)])
            }
            _ => Frame::Array(values.into_iter().map(bulk).collect()),
        }
    }

    pub fn frame(&self, reply: Reply) -> Frame {
        match (reply, self) {
            (Reply::Failed(Failure::WrongKind), Self::Lenient)
            | (Reply::Flag(false) | Reply::Version(None), Self::Status) => Frame::Null,
            (Reply::Failed(failure), _) => failed(&failure),
            (Reply::Value(value), _) => bulk(value),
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
            (Reply::Item(_) | Reply::Version(_) | Reply::Page { .. } | Reply::Program(_), _) => {
                Frame::error("ERR a peer answered with a reply to another command")
            }
        }
    }
}

//! How an operation's reply is put to a Redis client.

use bytes::Bytes;
use larder_replication::{Failure, Kind, Reply, Ttl};

use super::frame::{Frame, OK};

#[derive(Clone, Copy)]
pub enum Shape {
    /// A flag as 0 or 1, a TTL in milliseconds, values as an array.
    Plain,
    /// OK, or null for a flag that is not set.
    Status,
    Seconds,
    /// Null for an item of another kind.
    Lenient,
    /// Of values: the first, whether that is there, or all as a map.
    First,
    Exists,
    Pairs,
    /// Adds a flag to the count, and says nothing.
    Counted,
}

pub fn kind_name(kind: Option<Kind>) -> &'static str {
    kind.map_or("none", Kind::name)
}

pub fn failed(failure: &Failure) -> Frame {
    match failure {
        Failure::OutOfMemory => Frame::error(format_args!("OOM {failure}")),
        Failure::WrongKind => Frame::error(format_args!("WRONGTYPE {failure}")),
        _ => Frame::error(format_args!("ERR {failure}")),
    }
}

impl Shape {
    pub fn frame(self, reply: Reply) -> Frame {
        let bulk = |value: Option<Bytes>| value.map_or(Frame::Null, Frame::Bulk);
        match (reply, self) {
            (Reply::Failed(Failure::WrongKind), Self::Lenient) | (Reply::Flag(false), Self::Status) => Frame::Null,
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
            (Reply::Kind(kind), _) => Frame::Simple(kind_name(kind)),
            (Reply::Values(values), Self::First) => bulk(values.into_iter().next().flatten()),
            (Reply::Values(values), Self::Exists) => Frame::Integer(values.iter().flatten().count() as i64),
            (Reply::Values(values), Self::Pairs) => Frame::Pairs(values.into_iter().map(bulk).collect()),
            (Reply::Values(values), _) => Frame::Array(values.into_iter().map(bulk).collect()),
            (Reply::Item(_) | Reply::Version(_) | Reply::Page { .. }, _) => {
                Frame::error("ERR a peer answered with a reply to another command")
            }
        }
    }
}

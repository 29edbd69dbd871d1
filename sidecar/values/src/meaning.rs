//! What the commands of all kinds have in common.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Editor, Failure, Held, Kind, Reply, Seq, stream};

/// What a command runs within, besides its value.
#[derive(Clone, Copy)]
pub struct Bounds<'a> {
    /// Only to be named in errors.
    pub key: &'a [u8],
    /// Unix milliseconds.
    pub now: u64,
    /// The bytes that the reply may take, and that the value may grow to.
    pub reply: usize,
    pub size: usize,
    /// If a long reply may come in parts: the value's version, and where this part begins.
    pub part: Option<(Seq, u64)>,
}

impl Bounds<'_> {
    pub(crate) fn check_size(self, size: usize) -> Result<(), Failure> {
        if size > self.size { Err(Failure::Overgrown { size, limit: self.size }) } else { Ok(()) }
    }
}

/// The commands that look into a value of one kind. They cross peer links, where a variant is known by its position:
/// add new ones at the end.
pub trait Meaning {
    fn is_read(&self) -> bool;

    /// Roughly the bytes of its arguments.
    fn size(&self) -> usize;

    /// Whether it is a step in emptying the value, and so is let in when it grows a little beyond the limits.
    fn drains(&self) -> bool {
        false
    }

    /// After a failure, whatever it has done to the value is dropped.
    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure>;
}

pub(crate) fn size_of_all<'a>(words: impl IntoIterator<Item = &'a Bytes>) -> usize {
    words.into_iter().map(|word| size_of::<Bytes>() + word.len()).sum()
}

/// What a blocked client waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wanted {
    Kind(Kind),
    EntryAfter(stream::Id),
    /// An entry that the group has not been given. Its client is also to hear that the group is gone.
    ForGroup(Bytes),
}

impl Wanted {
    /// Whether one client's being served may leave nothing for the next.
    pub fn is_taken(&self) -> bool {
        !matches!(self, Self::EntryAfter(_))
    }

    /// `item` has the value only if that is in memory.
    pub fn is_met(&self, item: Option<(Kind, Option<Held>)>) -> bool {
        match (self, item) {
            (Self::Kind(wanted), item) => item.is_some_and(|(kind, _)| kind == *wanted),
            (Self::EntryAfter(id), Some((Kind::Stream, held))) => {
                held.is_none_or(|held| stream::has_entry_after(&held.open(Kind::Stream), *id))
            }
            (Self::EntryAfter(_), _) => false,
            (Self::ForGroup(name), Some((Kind::Stream, Some(held)))) => {
                !stream::has_caught_up(&held.open(Kind::Stream), name)
            }
            (Self::ForGroup(_), _) => true,
        }
    }
}

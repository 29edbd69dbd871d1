//! Streams.

mod consume;
pub(crate) mod entries;
pub(crate) mod groups;
mod info;

use bytes::Bytes;
pub use consume::{Claim, GroupAction, GroupCommand, Start};
use entries::Head;
pub use entries::Id;
use groups::Group;
use serde::{Deserialize, Serialize};

use crate::{
    Bounds, Editor, Failure, Meaning, Reply, Token, Value, Verb,
    meaning::size_of_all,
    out::Out,
    rope::{Cell, Shape},
};

/// An id takes two cells. A number that is not known is all ones.
pub(crate) static PARTS: [Shape; 7] = [
    Shape { prefix: |row| row.first().number(), ..Shape::sequence(3) },
    Shape::sequence(5),
    Shape::sequence(1),
    Shape::sorted(4, |_| 0),
    Shape::sorted(4, |_| 0),
    Shape::sorted(6, |_| 0),
    Shape::sorted(4, |_| 0),
];
/// Id and body.
const ENTRIES: usize = 0;
/// One row: the last id, how many were ever added, and the last id that was deleted.
const HEAD: usize = 1;
/// Lists of fields.
const LAYOUTS: usize = 2;
/// Name, last id and entries read.
const GROUPS: usize = 3;
/// Group, name, when seen and when active.
const CONSUMERS: usize = 4;
/// Group, id, consumer, when delivered and how often.
const PENDING: usize = 5;
/// Group, consumer and id.
const OWNED: usize = 6;

/// An approximate trim removes entries by so many, or by so many bytes, as Redis's does by default.
const TRIM_STEP: (usize, usize) = (100, 4096);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StreamCommand {
    /// `cells` are the fields and values in turn.
    Add {
        id: NewId,
        cells: Vec<Bytes>,
        trim: Option<Trim>,
        if_there: bool,
    },
    Length,
    /// Both included.
    Range {
        from: Id,
        to: Id,
        reverse: bool,
        count: Option<u64>,
    },
    /// As many of the next entries as fit a reply.
    Read {
        after: Id,
        count: u64,
    },
    /// Replies with it written out.
    LastId,
    Delete(Vec<Id>),
    Trim(Trim),
    SetId {
        last: Id,
        added: Option<u64>,
        last_deleted: Id,
    },
    /// With a number: in full, with lists of that length at most.
    Describe(Option<u64>),
    DescribeGroups,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewId {
    Now,
    /// The next in that millisecond.
    Within(u64),
    Exactly(Id),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trim {
    pub keep: Keep,
    /// If it may keep more: the most that it is to remove.
    pub roughly: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keep {
    Last(u64),
    From(Id),
}

pub(crate) fn has_entry_after(stream: &Value, id: Id) -> bool {
    entries::top_id(stream) > id
}

/// Whether the group is there, and has been given every entry.
pub(crate) fn has_caught_up(stream: &Value, group: &[u8]) -> bool {
    Group::find(stream, group).is_some_and(|group| !has_entry_after(stream, group.last))
}

pub(crate) fn rows(stream: &Value) -> impl Iterator<Item = crate::rope::Row<'_>> {
    stream.part(ENTRIES).all()
}

fn no_such_key() -> Failure {
    Failure::worded("ERR no such key")
}

impl NewId {
    fn after(self, last: Id, now: u64) -> Result<Id, Failure> {
        let exhausted = "ERR The stream has exhausted the last possible ID, unable to add more items";
        let next = last.next().ok_or_else(|| Failure::worded(exhausted))?;
        let id = match self {
            Self::Now => next.max(Id { millis: now, sequence: 0 }),
            Self::Within(millis) if millis == last.millis && millis == next.millis => next,
            Self::Within(millis) => Id { millis, sequence: 0 },
            Self::Exactly(id) => id,
        };
        let too_low = "ERR The ID specified in XADD is equal or smaller than the target stream top item";
        (id > last).then_some(id).ok_or_else(|| Failure::worded(too_low))
    }
}

impl Trim {
    /// Returns how many entries it has removed.
    fn run(self, it: &mut Editor) -> usize {
        let mut count = match self.keep {
            Keep::Last(kept) => it.count().saturating_sub(kept as usize),
            Keep::From(id) => entries::find(it, id).0,
        };
        if let Some(most) = self.roughly {
            count = count.min(most as usize);
            // The hundreds are counted from the first entry that the stream ever had.
            let gone = Head::of(it).added.saturating_sub(it.count() as u64) % TRIM_STEP.0 as u64;
            let rest = count.saturating_sub((gone as usize + count) % TRIM_STEP.0)..count;
            let bytes: usize = it.part(ENTRIES).range(rest.clone(), false).map(|row| row.0.len()).sum();
            count = if count < it.count() && bytes < TRIM_STEP.1 { rest.start } else { count };
        }
        it.splice(ENTRIES, 0..count, &[]);
        count
    }
}

fn delete(it: &mut Editor, ids: &[Id]) -> usize {
    let mut head = Head::of(it);
    let before = it.count();
    for &id in ids {
        if let (rank, Some(_)) = entries::find(it, id) {
            it.remove(ENTRIES, rank);
            head.last_deleted = head.last_deleted.max(id);
        }
    }
    if it.count() < before {
        head.save(it);
    }
    before - it.count()
}

fn set_id(it: &mut Editor, last: Id, added: Option<u64>, last_deleted: Id) -> Result<(), Failure> {
    let (head, refuse) = (Head::of(it), |what, than| {
        Err(Failure::worded(format!("ERR The {what} specified in XSETID is smaller than {than}")))
    });
    if last < head.last_deleted {
        return refuse("ID", "current max_deleted_entry_id");
    } else if last < entries::top_id(it) {
        return refuse("ID", "the target stream top item");
    } else if added.is_some_and(|added| added < it.count() as u64) {
        return refuse("entries_added", "the target stream length");
    }
    let last_deleted = if last_deleted == Id::MIN { head.last_deleted } else { last_deleted };
    Head { last, added: added.unwrap_or(head.added), last_deleted }.save(it);
    Ok(())
}

/// Writes the entries after `after`, up to `count` or a full reply, and returns their ids.
fn read(out: &mut Out, stream: &Value, after: Id, count: u64) -> Vec<Id> {
    let opened = out.open();
    let mut ids = Vec::new();
    let ranks = after.next().map_or(0..0, |from| entries::between(stream, from, Id::MAX));
    for entry in stream.part(ENTRIES).range(ranks, false).take(count as usize) {
        entries::write(out, stream, entry);
        ids.push(Id::of_entry(entry));
        if out.has_plenty() {
            break;
        }
    }
    out.close(opened, ids.len());
    ids
}

impl Meaning for StreamCommand {
    fn is_read(&self) -> bool {
        !matches!(self, Self::Add { .. } | Self::Delete(_) | Self::Trim(_) | Self::SetId { .. })
    }

    fn size(&self) -> usize {
        match self {
            Self::Add { cells, .. } => size_of_all(cells),
            Self::Delete(ids) => size_of_val(&**ids),
            _ => 0,
        }
    }

    fn drains(&self) -> bool {
        matches!(self, Self::Delete(_))
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        let mut out = Out::new(bounds);
        Ok(match *self {
            Self::Add { if_there: true, .. } if !it.exists() => Reply::Value(None),
            Self::Add { id, ref cells, trim, .. } => {
                let head = Head::of(it);
                let last = id.after(head.last, bounds.now)?;
                entries::append(it, last, &Vec::from_iter(cells.iter().map(|cell| Cell::of(cell))));
                Head { last, added: head.added.saturating_add(1), ..head }.save(it);
                let has_trimmed = trim.is_some_and(|trim| trim.run(it) > 0);
                it.call(if has_trimmed { Verb::StreamAddTrimming } else { Verb::StreamAdd });
                Reply::Value(Some(last.to_string().into()))
            }
            Self::Length => Reply::Integer(it.count() as i64),
            Self::Range { count: Some(0), .. } if it.exists() => Reply::Tokens(vec![Token::NullArray]),
            Self::Range { from, to, reverse, count } => {
                let rows = it.part(ENTRIES).range(entries::between(it, from, to), reverse);
                let rows = rows.take(count.map_or(usize::MAX, |count| count as usize));
                Out::nested_list(bounds, rows, |out, entry| entries::write(out, it, entry))?
            }
            Self::Read { after, count } => {
                read(&mut out, it, after, count);
                out.into_tokens()?
            }
            Self::LastId => Reply::Value(Some(Head::of(it).last.to_string().into())),
            Self::Delete(ref ids) => {
                it.call(Verb::StreamDelete);
                Reply::Integer(delete(it, ids) as i64)
            }
            Self::Trim(trim) => {
                it.call(Verb::StreamTrim);
                Reply::Integer(trim.run(it) as i64)
            }
            Self::SetId { .. } | Self::Describe(_) | Self::DescribeGroups if !it.exists() => return Err(no_such_key()),
            Self::SetId { last, added, last_deleted } => {
                it.call(Verb::StreamSetId);
                set_id(it, last, added, last_deleted).map(|()| Reply::Flag(true))?
            }
            Self::Describe(full) => {
                info::stream(&mut out, it, full.map(|most| most as usize));
                out.into_tokens()?
            }
            Self::DescribeGroups => {
                info::groups(&mut out, it);
                out.into_tokens()?
            }
        })
    }
}

//! Consumer groups, their consumers, and the entries that those have been given and have not acknowledged.

use std::ops::Range;

use super::{
    CONSUMERS, GROUPS, OWNED, PENDING,
    entries::{self, Head, Id},
};
use crate::{
    Editor, Value,
    rope::{Cell, Row},
};

#[derive(Clone, Copy)]
pub struct Group<'a> {
    pub name: &'a [u8],
    /// The last entry that it has been given, and how many there have been up to that, if it is known.
    pub last: Id,
    pub read: Option<u64>,
}

/// Times are in Unix milliseconds.
#[derive(Clone, Copy)]
pub struct Consumer<'a> {
    pub name: &'a [u8],
    pub seen_at: u64,
    /// When it was last given something.
    pub active_at: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Pending<'a> {
    pub id: Id,
    pub consumer: &'a [u8],
    pub delivered_at: u64,
    pub deliveries: u64,
}

fn optional(cell: Cell) -> Option<u64> {
    Some(cell.number()).filter(|&number| number != u64::MAX)
}

fn of_optional(number: Option<u64>) -> Cell<'static> {
    Cell::of_number(number.unwrap_or(u64::MAX))
}

/// The ranks of the part's rows whose key lies between the two, both included.
fn span<'a, K: Ord>(stream: &'a Value, part: usize, key: impl Fn(Row<'a>) -> K, from: K, to: K) -> Range<usize> {
    let end = stream.part(part).search(None, |row| key(row) <= to).0;
    stream.part(part).search(None, |row| key(row) < from).0.min(end)..end
}

/// The row with that key, or else where it would be.
fn place<'a, K: Ord>(
    stream: &'a Value,
    part: usize,
    key: impl Fn(Row<'a>) -> K,
    of: K,
) -> Result<(usize, Row<'a>), usize> {
    let (rank, next) = stream.part(part).search(None, |row| key(row) < of);
    next.filter(|&row| key(row) == of).map(|row| (rank, row)).ok_or(rank)
}

fn rank(place: Result<(usize, Row), usize>) -> Result<usize, usize> {
    place.map(|(rank, _)| rank)
}

fn group_key(row: Row<'_>) -> &[u8] {
    row.first().raw()
}

fn consumer_key(row: Row<'_>) -> [&[u8]; 2] {
    row.cells().map(Cell::raw)
}

fn pending_key(row: Row<'_>) -> (&[u8], Id) {
    let [group, millis, sequence] = row.cells();
    (group.raw(), Id::of(millis, sequence))
}

fn owned_key(row: Row<'_>) -> (&[u8], &[u8], Id) {
    let [group, consumer, millis, sequence] = row.cells();
    (group.raw(), consumer.raw(), Id::of(millis, sequence))
}

impl<'a> Group<'a> {
    fn of(row: Row<'a>) -> Self {
        let [name, millis, sequence, read] = row.cells();
        Self { name: name.raw(), last: Id::of(millis, sequence), read: optional(read) }
    }

    pub fn all(stream: &'a Value) -> impl ExactSizeIterator<Item = Self> {
        stream.part(GROUPS).all().map(Self::of)
    }

    pub fn find(stream: &Value, name: &'a [u8]) -> Option<Self> {
        let Group { last, read, .. } = Group::of(place(stream, GROUPS, group_key, name).ok()?.1);
        Some(Self { name, last, read })
    }

    pub fn save(self, it: &mut Editor) {
        let [millis, sequence] = self.last.cells();
        let place = rank(place(it, GROUPS, group_key, self.name));
        it.put(GROUPS, place, [Cell::Text(self.name), millis, sequence, of_optional(self.read)]);
    }

    pub fn destroy(self, it: &mut Editor) {
        for part in [GROUPS, CONSUMERS, PENDING, OWNED] {
            it.splice(part, span(it, part, group_key, self.name, self.name), &[]);
        }
    }

    /// Moves on to the next entry.
    pub fn advance(&mut self, stream: &Value, id: Id) {
        let counted = self.read.filter(|_| !entries::has_hole_from(stream, id));
        self.last = id;
        self.read = counted.map(|read| read + 1).or_else(|| entries::ever_up_to(stream, id));
    }

    /// How many entries it has yet to be given, if that can be known.
    pub fn lag(self, stream: &Value) -> Option<i64> {
        let added = Head::of(stream).added;
        let counted = self.read.filter(|_| added > 0 && !entries::has_hole_from(stream, self.last));
        counted.or_else(|| entries::ever_up_to(stream, self.last)).map(|read| added.wrapping_sub(read) as i64)
    }

    pub fn consumers<'s>(self, stream: &'s Value) -> impl ExactSizeIterator<Item = Consumer<'s>> + use<'s> {
        stream.part(CONSUMERS).range(span(stream, CONSUMERS, group_key, self.name, self.name), false).map(Consumer::of)
    }

    pub fn consumer<'c>(self, stream: &Value, name: &'c [u8]) -> Option<Consumer<'c>> {
        let Consumer { seen_at, active_at, .. } =
            Consumer::of(place(stream, CONSUMERS, consumer_key, [self.name, name]).ok()?.1);
        Some(Consumer { name, seen_at, active_at })
    }

    pub fn save_consumer(self, it: &mut Editor, Consumer { name, seen_at, active_at }: Consumer) {
        let place = rank(place(it, CONSUMERS, consumer_key, [self.name, name]));
        it.put(
            CONSUMERS,
            place,
            [Cell::Text(self.name), Cell::Text(name), Cell::of_number(seen_at), of_optional(active_at)],
        );
    }

    /// Returns how many entries it had pending.
    pub fn remove_consumer(self, it: &mut Editor, name: &[u8]) -> usize {
        let before = Value::clone(it);
        if let Ok(rank) = rank(place(&before, CONSUMERS, consumer_key, [self.name, name])) {
            it.remove(CONSUMERS, rank);
        }
        self.pending(&before, Some(name), Id::MIN, Id::MAX).filter(|pending| self.acknowledge(it, pending.id)).count()
    }

    fn pending_ranks(self, stream: &Value, consumer: Option<&[u8]>, from: Id, to: Id) -> Range<usize> {
        match consumer {
            None => span(stream, PENDING, pending_key, (self.name, from), (self.name, to)),
            Some(name) => span(stream, OWNED, owned_key, (self.name, name, from), (self.name, name, to)),
        }
    }

    pub fn count_pending(self, stream: &Value, consumer: Option<&[u8]>) -> usize {
        self.pending_ranks(stream, consumer, Id::MIN, Id::MAX).len()
    }

    pub fn last_pending(self, stream: &Value) -> Option<Id> {
        let rank = self.pending_ranks(stream, None, Id::MIN, Id::MAX).last()?;
        stream.part(PENDING).get(rank).map(|row| pending_key(row).1)
    }

    /// All that are pending between the two ids, or one consumer's.
    pub fn pending<'s>(
        self,
        stream: &'s Value,
        consumer: Option<&[u8]>,
        from: Id,
        to: Id,
    ) -> impl Iterator<Item = Pending<'s>> + use<'a, 's> {
        let ranks = self.pending_ranks(stream, consumer, from, to);
        let is_owned = consumer.is_some();
        let rows = stream.part(if is_owned { OWNED } else { PENDING }).range(ranks, false);
        rows.filter_map(
            move |row| if is_owned { self.find_pending(stream, owned_key(row).2) } else { Some(Pending::of(row)) },
        )
    }

    pub fn find_pending<'s>(self, stream: &'s Value, id: Id) -> Option<Pending<'s>> {
        let (_, next) = stream.part(PENDING).search(None, |row| pending_key(row) < (self.name, id));
        next.filter(|&row| pending_key(row) == (self.name, id)).map(Pending::of)
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(self, it: &mut Editor, id: Id) -> bool {
        let Ok((in_pending, row)) = place(it, PENDING, pending_key, (self.name, id)) else { return false };
        let in_owned = rank(place(it, OWNED, owned_key, (self.name, Pending::of(row).consumer, id)));
        it.remove(PENDING, in_pending);
        if let Ok(rank) = in_owned {
            it.remove(OWNED, rank);
        }
        true
    }

    pub fn deliver(self, it: &mut Editor, Pending { id, consumer, delivered_at, deliveries }: Pending) {
        let mut in_pending = rank(place(it, PENDING, pending_key, (self.name, id)));
        if let Ok(rank) = in_pending {
            self.acknowledge(it, id);
            in_pending = Err(rank);
        }
        let in_owned = rank(place(it, OWNED, owned_key, (self.name, consumer, id)));
        let [group, consumer] = [self.name, consumer].map(Cell::Text);
        let [millis, sequence] = id.cells();
        let [at, count] = [delivered_at, deliveries].map(Cell::of_number);
        it.put(PENDING, in_pending, [group, millis, sequence, consumer, at, count]);
        it.put(OWNED, in_owned, [group, consumer, millis, sequence]);
    }
}

impl<'a> Consumer<'a> {
    fn of(row: Row<'a>) -> Self {
        let [_, name, seen_at, active_at] = row.cells();
        Self { name: name.raw(), seen_at: seen_at.number(), active_at: optional(active_at) }
    }
}

impl<'a> Pending<'a> {
    fn of(row: Row<'a>) -> Self {
        let [_, millis, sequence, consumer, at, count] = row.cells();
        Self {
            id: Id::of(millis, sequence),
            consumer: consumer.raw(),
            delivered_at: at.number(),
            deliveries: count.number(),
        }
    }
}

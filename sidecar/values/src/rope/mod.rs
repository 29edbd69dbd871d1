//! A sequence of rows in a counted tree. Finding, adding or removing a row, or a run of them, takes logarithmic time.
//! A clone takes constant time and never changes, so readers, the log and transfers can each keep their own.

mod cell;
mod node;

use std::{ops::Range, sync::Arc};

pub use cell::{Cell, Row, encode};
pub use node::set_reaper;
use node::{Body, Node};

/// A rope of up to this many bytes is one leaf, and can be packed into its item.
pub const PACKED: usize = 8000;

/// What the rows of a rope are like.
pub struct Shape {
    pub width: usize,
    /// The bytes that a leaf may have. Small ones are faster to search and to copy, and large ones take less memory.
    pub leaf: usize,
    /// If the rows are sorted, a number that never falls from one to the next. It spares a search most comparisons.
    pub prefix: fn(Row) -> u64,
}

impl Shape {
    /// For rows that are found by their rank.
    pub const fn sequence(width: usize) -> Self {
        Self { width, leaf: 4080, prefix: |_| 0 }
    }

    pub const fn sorted(width: usize, prefix: fn(Row) -> u64) -> Self {
        Self { width, leaf: 1008, prefix }
    }

    /// For rows in the order of their first cell's hash.
    pub const fn hashed(width: usize) -> Self {
        Self::sorted(width, |row| row.first().hash())
    }

    /// How many rows `bytes` are, unless they are not whole ones.
    pub fn count(&self, bytes: &[u8]) -> Option<usize> {
        let (count, length) = Row::all(bytes, self.width).fold((0, 0), |sums, row| (sums.0 + 1, sums.1 + row.0.len()));
        (length == bytes.len()).then_some(count)
    }
}

#[derive(Clone, Default)]
pub struct Rope(Option<Node>);

impl Drop for Rope {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Node::discard);
    }
}

impl Rope {
    /// `bytes` are exactly `count` rows.
    pub fn of_leaf(bytes: &[u8], count: usize, shape: &Shape) -> Self {
        Self((count > 0).then(|| Node::leaf(Arc::from(bytes), count, shape)))
    }

    pub fn size(&self) -> usize {
        self.0.as_ref().map_or(0, |root| root.size as usize)
    }

    pub fn rows<'a>(&'a self, shape: &'static Shape) -> Rows<'a> {
        Rows { root: self.0.as_ref(), shape }
    }

    /// Puts `new` in place of the rows in `range`. After `None`, for a range or rows that are not right, nothing has
    /// changed.
    pub fn splice(&mut self, shape: &Shape, range: Range<usize>, new: &[u8]) -> Option<()> {
        let count = shape.count(new)?;
        let length = self.0.as_ref().map_or(0, |root| root.rows as usize);
        if range.start > range.end || range.end > length || length + count > u32::MAX as usize {
            return None;
        }
        let mut level = match &mut self.0 {
            Some(root) if range.len() < length => match root.splice(shape, range, (new, count), PACKED) {
                Some(nodes) => nodes,
                None => Vec::from_iter(self.0.take()),
            },
            _ if new.len() <= PACKED => Vec::from_iter(Self::of_leaf(new, count, shape).0.take()),
            _ => node::cut(new, shape, shape.leaf),
        };
        while level.len() > 1 {
            level = node::group(&level);
        }
        let mut root = level.pop();
        while let Some(Node { body: Body::Branch(children), .. }) = &root
            && let [only] = &**children
        {
            root = Some(only.clone());
        }
        *self = Self(root);
        Some(())
    }
}

/// A rope to read.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    root: Option<&'a Node>,
    shape: &'static Shape,
}

impl<'a> Rows<'a> {
    pub fn none(shape: &'static Shape) -> Self {
        Self { root: None, shape }
    }

    pub fn len(self) -> usize {
        self.root.map_or(0, |root| root.rows as usize)
    }

    pub fn is_empty(self) -> bool {
        self.root.is_none()
    }

    /// All its bytes, if they are few.
    pub fn packed(self) -> Option<&'a [u8]> {
        match self.root.map(|root| &root.body) {
            None => Some(&[]),
            Some(Body::Leaf(bytes)) if bytes.len() <= PACKED => Some(bytes),
            Some(_) => None,
        }
    }

    /// The leaf with the row of that rank, and the ranks of all its rows.
    pub fn leaf(self, rank: usize) -> Option<(&'a [u8], Range<usize>)> {
        let mut node = self.root.filter(|_| rank < self.len())?;
        let mut start = 0;
        loop {
            match &node.body {
                Body::Leaf(bytes) => return Some((bytes, start..start + node.rows as usize)),
                Body::Branch(children) => {
                    node = children.iter().find(|child| {
                        let is_before = start + child.rows as usize <= rank;
                        start += if is_before { child.rows as usize } else { 0 };
                        !is_before
                    })?;
                }
            }
        }
    }

    pub fn get(self, rank: usize) -> Option<Row<'a>> {
        let (leaf, ranks) = self.leaf(rank)?;
        Row::all(leaf, self.shape.width).nth(rank - ranks.start)
    }

    pub fn last(self) -> Option<Row<'a>> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn all(self) -> Iter<'a> {
        self.range(0..self.len(), false)
    }

    pub fn range(self, ranks: Range<usize>, reverse: bool) -> Iter<'a> {
        let ranks = ranks.start..ranks.end.min(self.len());
        Iter { rows: self, ranks, reverse, ahead: &[], behind: Vec::new() }
    }

    /// How many rows come before a place, and the next. `is_before` is asked only about rows with that `prefix`, or
    /// with none given about any.
    pub fn search(self, prefix: Option<u64>, is_before: impl Fn(Row<'a>) -> bool) -> (usize, Option<Row<'a>>) {
        let Some(mut node) = self.root else { return (0, None) };
        let decided = |theirs: u64| prefix.filter(|&wanted| wanted != theirs).map(|wanted| theirs < wanted);
        let mut start = 0;
        loop {
            match &node.body {
                Body::Leaf(bytes) => {
                    let is_before = |row: Row<'a>| decided((self.shape.prefix)(row)).unwrap_or_else(|| is_before(row));
                    let (rank, next) = node::search(bytes, self.shape.width, is_before);
                    return (start + rank, next.or_else(|| self.get(start + rank)));
                }
                Body::Branch(children) => {
                    let begins_before = |index: usize| {
                        let child = &children[index + 1];
                        decided(child.prefix).unwrap_or_else(|| is_before(Row(child.first_leaf())))
                    };
                    let index = count_leading(children.len() - 1, begins_before);
                    start += children[..index].iter().map(|child| child.rows as usize).sum::<usize>();
                    node = &children[index];
                }
            }
        }
    }

    /// In a rope of [`Shape::hashed`]: the row that begins with `name`, or else the rank at which it would be.
    pub fn find_hashed(self, name: Cell) -> Result<(usize, Row<'a>), usize> {
        let (rank, next) = self.search(Some(name.hash()), |row| row.first().compare(name).is_lt());
        next.filter(|row| row.first() == name).map(|row| (rank, row)).ok_or(rank)
    }
}

/// For how many of the first `count` numbers it holds, given that it holds for none after those.
fn count_leading(count: usize, holds: impl Fn(usize) -> bool) -> usize {
    let mut low = 0;
    let mut high = count;
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if holds(middle) { (middle + 1, high) } else { (low, middle) };
    }
    low
}

#[derive(Clone)]
pub struct Iter<'a> {
    rows: Rows<'a>,
    ranks: Range<usize>,
    reverse: bool,
    /// What is left of the present leaf, in the one direction or the other.
    ahead: &'a [u8],
    behind: Vec<Row<'a>>,
}

impl<'a> Iterator for Iter<'a> {
    type Item = Row<'a>;

    #[inline]
    fn next(&mut self) -> Option<Row<'a>> {
        let width = self.rows.shape.width;
        if self.reverse {
            let rank = self.ranks.next_back()?;
            if self.behind.is_empty() {
                let (leaf, ranks) = self.rows.leaf(rank)?;
                let unwanted = self.ranks.start.saturating_sub(ranks.start);
                self.behind.extend(Row::all(leaf, width).take(rank + 1 - ranks.start).skip(unwanted));
            }
            return self.behind.pop();
        }
        let rank = self.ranks.next()?;
        if self.ahead.is_empty() {
            let (leaf, ranks) = self.rows.leaf(rank)?;
            self.ahead = &leaf[node::offset(leaf, rank - ranks.start, width)..];
        }
        Row::split(&mut self.ahead, width)
    }

    fn nth(&mut self, count: usize) -> Option<Row<'a>> {
        if count > 0 {
            _ = if self.reverse { self.ranks.nth_back(count - 1) } else { self.ranks.nth(count - 1) };
            self.ahead = &[];
            self.behind = Vec::new();
        }
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.ranks.len(), Some(self.ranks.len()))
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    static SMALL: Shape = Shape { width: 2, leaf: 100, prefix: |row| row.first().number() / 8 };

    fn numbers<'a>(rows: impl Iterator<Item = Row<'a>>) -> Vec<u64> {
        rows.map(|row| row.first().number()).collect()
    }

    #[test]
    fn splices_do_what_they_do_to_a_vector_and_leave_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let padding = [0; 9000];
        let mut rope = Rope::default();
        let mut model = Vec::new();
        let mut next = 0..;
        for round in 0..4000 {
            let old = rope.clone();
            let old_model = model.clone();
            let most = if rng.u8(..30) == 0 { 2000 } else { 3 };
            let start = [0, model.len(), rng.usize(..=model.len())][rng.usize(..3)];
            let range = start..model.len().min(start + rng.usize(..most));
            let new = Vec::from_iter(next.by_ref().take(rng.usize(..if round % 1000 < 600 { most } else { 2 })));
            let mut row = |&number| {
                let length = if rng.u16(..500) == 0 { 9000 } else { rng.usize(..30) };
                [Cell::of_number(number), Cell::Text(&padding[..length])]
            };
            rope.splice(&SMALL, range.clone(), &encode(new.iter().flat_map(&mut row))).unwrap();
            model.splice(range, new);
            assert_eq!(numbers(rope.rows(&SMALL).all()), model);
            assert_eq!(numbers(old.rows(&SMALL).all()), old_model);
            let part = rng.usize(..=model.len())..model.len() - rng.usize(..=model.len() / 2);
            let backwards = model.get(part.clone()).unwrap_or_default().iter().rev().skip(3).copied();
            assert_eq!(numbers(rope.rows(&SMALL).range(part, true).skip(3)), Vec::from_iter(backwards));
        }
    }

    #[test]
    fn a_search_finds_each_place_and_a_rope_that_shrinks_gives_its_memory_back() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut rope = Rope::default();
        let mut all = Vec::from_iter(0..20_000);
        rng.shuffle(&mut all);
        let place = |rope: &Rope, number: u64| {
            let (rank, next) = rope.rows(&SMALL).search(Some(number / 8), |row| row.first().number() < number);
            (rank, next.map(|row| row.first().number()))
        };
        for &number in &all {
            let rank = place(&rope, number).0;
            rope.splice(&SMALL, rank..rank, &encode([Cell::of_number(number); 2])).unwrap();
        }
        assert!((0..20_000).all(|number| place(&rope, number) == (number as usize, Some(number))));
        let full = rope.size();
        for &number in &all[200..] {
            let rank = place(&rope, number).0;
            rope.splice(&SMALL, rank..rank + 1, &[]).unwrap();
        }
        assert!(rope.size() < full / 25, "{} of {full}", rope.size());
        assert_eq!([rope.splice(&SMALL, 0..201, &[]), rope.splice(&SMALL, 0..0, &[1, 2])], [None; 2]);
    }
}

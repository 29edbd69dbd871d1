//! The nodes of a rope, and how a splice changes them. What two ropes share is copied before it is changed.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use smallvec::SmallVec;

use super::{Row, Shape};

const FAN: usize = 16;
/// An `Arc`'s two counts.
const COUNTS: usize = 16;
/// A branch with this much beneath it that nothing else shares goes to the reaper.
const HEAP: usize = 1 << 20;

static REAPER: OnceLock<fn(Box<dyn Send>)> = OnceLock::new();

/// Large ropes are given to `reaper` instead of being freed by whoever lets go of them last.
pub fn set_reaper(reaper: fn(Box<dyn Send>)) {
    REAPER.get_or_init(|| reaper);
}

#[derive(Clone)]
pub enum Body {
    /// Whole rows, at least one.
    Leaf(Arc<[u8]>),
    /// Nodes of one height, at least one.
    Branch(Arc<[Node]>),
}

#[derive(Clone)]
pub struct Node {
    pub body: Body,
    pub rows: u32,
    /// The memory of all that is beneath it.
    pub size: u32,
    /// [`Shape::prefix`] of its first row.
    pub prefix: u64,
}

/// The allocator has four sizes for each power of two.
fn charge(bytes: usize) -> u32 {
    let bytes = bytes + COUNTS;
    bytes.next_multiple_of(1 << (bytes.ilog2() - 2).clamp(3, 16)) as u32
}

/// Where the row with that rank begins.
pub fn offset(leaf: &[u8], rank: usize, width: usize) -> usize {
    Row::all(leaf, width).take(rank).map(|row| row.0.len()).sum()
}

impl Node {
    pub fn leaf(bytes: Arc<[u8]>, rows: usize, shape: &Shape) -> Self {
        let size = charge(bytes.len());
        let prefix = (shape.prefix)(Row(&bytes));
        Self { body: Body::Leaf(bytes), rows: rows as u32, size, prefix }
    }

    fn branch(children: Arc<[Self]>) -> Self {
        let mut node = Self { body: Body::Branch(children), rows: 0, size: 0, prefix: 0 };
        node.recount();
        node
    }

    fn recount(&mut self) {
        let Body::Branch(children) = &self.body else { return };
        self.rows = children.iter().map(|child| child.rows).fold(0, u32::saturating_add);
        self.size = children.iter().map(|child| child.size).fold(charge(size_of_val(&**children)), u32::saturating_add);
        self.prefix = children[0].prefix;
    }

    pub fn first_leaf(&self) -> &[u8] {
        match &self.body {
            Body::Leaf(bytes) => bytes,
            Body::Branch(children) => children[0].first_leaf(),
        }
    }

    /// In hundredths of what it may hold.
    fn fullness(&self, shape: &Shape) -> usize {
        match &self.body {
            Body::Leaf(bytes) => 100 * bytes.len() / shape.leaf,
            Body::Branch(children) => 100 * children.len() / FAN,
        }
    }

    fn owners(&self) -> usize {
        match &self.body {
            Body::Leaf(bytes) => Arc::strong_count(bytes),
            Body::Branch(children) => Arc::strong_count(children),
        }
    }

    /// Puts the `count` rows of `new` in place of `range`, which lies within it. A leaf of up to `most` bytes stays
    /// one. Returns the nodes that are to take its place, unless it keeps that itself.
    pub fn splice(
        &mut self,
        shape: &Shape,
        range: Range<usize>,
        new: (&[u8], usize),
        most: usize,
    ) -> Option<Vec<Self>> {
        let replacements = match &mut self.body {
            Body::Leaf(_) => return self.splice_leaf(shape, range, new, most),
            Body::Branch(children) => splice_children(children, shape, range, new),
        };
        self.recount();
        replacements.map(|children| group(&children))
    }

    fn splice_leaf(
        &mut self,
        shape: &Shape,
        range: Range<usize>,
        new: (&[u8], usize),
        most: usize,
    ) -> Option<Vec<Self>> {
        let (Body::Leaf(old), rows, (new, count)) = (&self.body, self.rows as usize, new) else { return None };
        let start = if range.start == rows { old.len() } else { offset(old, range.start, shape.width) };
        let end = if range.end == rows { old.len() } else { start + offset(&old[start..], range.len(), shape.width) };
        let length = old.len() - (end - start) + new.len();
        let rows = rows - range.len() + count;
        // Rows that come in order leave full leaves behind.
        if length > most && range.is_empty() && old.len() <= shape.leaf && (start == 0 || start == old.len()) {
            let mut leaves = cut(new, shape, shape.leaf);
            leaves.insert(if start == 0 { leaves.len() } else { 0 }, self.clone());
            return Some(leaves);
        }
        let bytes = [&old[..start], new, &old[end..]].concat();
        if rows > 0 && (length <= most || rows == 1) {
            *self = Self::leaf(bytes.into(), rows, shape);
            return None;
        }
        Some(cut(&bytes, shape, length.div_ceil(length.div_ceil(shape.leaf).max(1))))
    }

    fn joined(&self, next: &Self, shape: &Shape) -> Option<Self> {
        match (&self.body, &next.body) {
            _ if self.fullness(shape) + next.fullness(shape) > 75 => None,
            (Body::Leaf(a), Body::Leaf(b)) => {
                Some(Self::leaf([&**a, &**b].concat().into(), (self.rows + next.rows) as usize, shape))
            }
            (Body::Branch(a), Body::Branch(b)) => Some(Self::branch(a.iter().chain(&**b).cloned().collect())),
            _ => None,
        }
    }

    /// Lets go of it without a long pause.
    pub fn discard(self) {
        let Some(reaper) = REAPER.get().filter(|_| self.size as usize >= HEAP && self.owners() == 1) else { return };
        if let Body::Branch(children) = &self.body
            && children.iter().filter(|child| child.owners() == 1).count() > children.len() / 2
        {
            reaper(Box::new(self));
        }
    }
}

/// Returns all the children, if their number has changed.
fn splice_children(
    children: &mut Arc<[Node]>,
    shape: &Shape,
    range: Range<usize>,
    new: (&[u8], usize),
) -> Option<Vec<Node>> {
    let find = |rank: usize| {
        let mut index = 0;
        let mut start = 0;
        while index + 1 < children.len() && start + children[index].rows as usize <= rank {
            start += children[index].rows as usize;
            index += 1;
        }
        (index, start)
    };
    let (first, start) = find(range.start);
    let (last, last_start) = find(range.end.max(range.start + 1) - 1);
    // Reading the counts has the processor fetch them together, where raising them would wait for each in turn.
    std::hint::black_box(children.iter().map(Node::owners).sum::<usize>());
    let children = Arc::make_mut(children);
    let within = range.start - start..(range.end - start).min(children[first].rows as usize);
    let head = children[first].splice(shape, within, new, shape.leaf);
    if first == last && head.is_none() && (range.len() <= new.1 || children[first].fullness(shape) >= 25) {
        return None;
    }
    let mut all = children[..first].to_vec();
    all.extend(head.unwrap_or_else(|| vec![children[first].clone()]));
    if last > first {
        let tail = children[last].splice(shape, 0..range.end - last_start, (&[], 0), shape.leaf);
        all.extend(tail.unwrap_or_else(|| vec![children[last].clone()]));
    }
    let mut index = all.len();
    all.extend_from_slice(&children[last + 1..]);
    while index >= first.max(1) {
        if let Some(joined) = all.get(index).and_then(|next| all[index - 1].joined(next, shape)) {
            all.splice(index - 1..=index, [joined]);
        }
        index -= 1;
    }
    Some(all)
}

/// Leaves of about `size` bytes, and never more than the shape allows unless one row has that.
pub fn cut(mut bytes: &[u8], shape: &Shape, size: usize) -> Vec<Node> {
    let mut leaves = Vec::new();
    while !bytes.is_empty() {
        let mut length = 0;
        let mut rows = 0;
        for row in Row::all(bytes, shape.width) {
            if rows > 0 && (length >= size || length + row.0.len() > shape.leaf) {
                break;
            }
            length += row.0.len();
            rows += 1;
        }
        let Some(leaf) = bytes.split_off(..length).filter(|_| rows > 0) else { break };
        leaves.push(Node::leaf(leaf.into(), rows, shape));
    }
    leaves
}

/// As few branches as can hold them, about equally full.
pub fn group(nodes: &[Node]) -> Vec<Node> {
    let each = nodes.len().div_ceil(nodes.len().div_ceil(FAN).max(1)).max(1);
    nodes.chunks(each).map(|children| Node::branch(children.into())).collect()
}

/// How many of the leaf's rows are before, and the next one.
pub fn search<'a>(leaf: &'a [u8], width: usize, is_before: impl Fn(Row<'a>) -> bool) -> (usize, Option<Row<'a>>) {
    let rows = SmallVec::<[Row; 128]>::from_iter(Row::all(leaf, width));
    let rank = rows.partition_point(|&row| is_before(row));
    (rank, rows.get(rank).copied())
}

//! Finds the member with the lowest key in a range, in logarithmic time.

use std::ops::Range;

/// A segment tree of (key, member). An infinite key is never found.
#[derive(Clone)]
pub(super) struct Lowest(Vec<(f64, usize)>);

const NONE: (f64, usize) = (f64::INFINITY, usize::MAX);

fn lower(a: (f64, usize), b: (f64, usize)) -> (f64, usize) {
    if b < a { b } else { a }
}

impl Lowest {
    pub fn new(keys: impl ExactSizeIterator<Item = f64>) -> Self {
        let count = keys.len();
        let mut tree = vec![NONE; count];
        tree.extend(keys.zip(0..));
        for at in (1..count).rev() {
            tree[at] = lower(tree[2 * at], tree[2 * at + 1]);
        }
        Self(tree)
    }

    pub fn key(&self, member: usize) -> f64 {
        self.0[self.0.len() / 2 + member].0
    }

    pub fn set(&mut self, member: usize, key: f64) {
        let mut at = self.0.len() / 2 + member;
        self.0[at].0 = key;
        while at > 1 {
            at /= 2;
            self.0[at] = lower(self.0[2 * at], self.0[2 * at + 1]);
        }
    }

    /// Of equal keys, the first.
    pub fn within(&self, range: Range<usize>) -> Option<usize> {
        let (mut from, mut to) = (range.start + self.0.len() / 2, range.end + self.0.len() / 2);
        let mut best = NONE;
        while from < to {
            if from % 2 == 1 {
                best = lower(best, self.0[from]);
            }
            if to % 2 == 1 {
                best = lower(best, self.0[to - 1]);
            }
            (from, to) = (from.div_ceil(2), to / 2);
        }
        best.0.is_finite().then_some(best.1)
    }

    pub fn overall(&self) -> Option<usize> {
        self.within(0..self.0.len() / 2)
    }
}

//! How much of a member's budget a partition takes.

use std::{
    iter::Sum,
    ops::{Add, AddAssign, Mul, SubAssign},
};

use crate::Shard;

/// The size of one copy, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub bytes: u64,
    /// The part that can be neither evicted nor offloaded.
    pub protected: u64,
    /// The part that no store has.
    pub unstored: u64,
}

impl Size {
    /// The greater of each figure.
    #[must_use]
    pub fn max(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }

    /// One of so many equal parts, rounded up so that data is never taken for none.
    #[must_use]
    pub fn share(self, parts: usize) -> Self {
        self.combine(self, |figure, _| figure.div_ceil(parts.max(1) as u64))
    }

    fn combine(self, other: Self, by: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            bytes: by(self.bytes, other.bytes),
            protected: by(self.protected, other.protected),
            unstored: by(self.unstored, other.unstored),
        }
    }
}

// The figures come from the network, so no sum may overflow.
impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

impl AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Size {
    fn sub_assign(&mut self, other: Self) {
        *self = self.combine(other, u64::saturating_sub);
    }
}

impl Mul<usize> for Size {
    type Output = Self;

    fn mul(self, copies: usize) -> Self {
        self.combine(self, |figure, _| figure.saturating_mul(copies as u64))
    }
}

impl Sum for Size {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::default(), Add::add)
    }
}

/// What a member reports of its memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// The bytes that its copies may take.
    pub budget: u64,
    /// The partitions that it leads, leaving out empty ones.
    pub partitions: Vec<(Shard, Size)>,
}

//! The positions of a log that no entry has, because a [`crate::Change::Skip`] has passed over them.

use larder_values::Seq;

/// The positions between two neighbouring entries.
struct Gap {
    after: Seq,
    before: Seq,
}

/// Only those among the entries that the log still has, so there is seldom one.
#[derive(Default)]
pub struct Skips(Vec<Gap>);

impl Skips {
    /// The entry at `before` follows the one at `after`.
    pub fn push(&mut self, after: Seq, before: Seq) {
        self.0.push(Gap { after, before });
    }

    /// How many positions up to `seq` are skipped.
    #[inline]
    pub fn up_to(&self, seq: Seq) -> u64 {
        self.0.iter().map(|gap| seq.0.min(gap.before.0 - 1).saturating_sub(gap.after.0)).sum()
    }

    /// The position of the entry before the one at `seq`.
    pub fn before(&self, seq: Seq) -> Seq {
        self.0.iter().find(|gap| gap.before == seq).map_or(Seq(seq.0.saturating_sub(1)), |gap| gap.after)
    }

    pub fn keep_up_to(&mut self, seq: Seq) {
        self.0.retain(|gap| gap.before <= seq);
    }

    #[inline]
    pub fn forget_up_to(&mut self, seq: Seq) {
        if !self.0.is_empty() {
            self.0.retain(|gap| gap.before > seq);
        }
    }
}

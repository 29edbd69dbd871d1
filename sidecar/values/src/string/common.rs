//! The longest common subsequence of two strings.

use std::ops::RangeInclusive;

use crate::{Failure, Held, Kind, Value};

/// The work is the product of the two lengths, and a member does nothing else meanwhile.
const MOST_STEPS: usize = 256 << 20;

pub struct Common {
    pub bytes: Vec<u8>,
    /// Where its unbroken stretches lie in each string, the last first.
    pub stretches: Vec<[RangeInclusive<usize>; 2]>,
}

/// `limit` is the bytes that it may take to work that out.
pub fn longest(a: &Value, b: &Value, limit: usize) -> Result<Common, Failure> {
    let steps = a.count().saturating_mul(b.count());
    let longer = a.count().max(b.count());
    if steps > MOST_STEPS.min(8 * limit) || 8 * longer > limit {
        return Err(Failure::worded("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let [a, b] = [a, b].map(|value| Held::Open(value).flat(Kind::String));
    // One bit for each pair of places says which way the path goes back from there.
    let mut goes_up = vec![0u64; steps.div_ceil(64)];
    let mut lengths = vec![0u32; b.len() + 1];
    for (row, x) in a.iter().enumerate() {
        let mut diagonal = 0;
        for (column, y) in b.iter().enumerate() {
            let up = lengths[column + 1];
            let left = lengths[column];
            let step = row * b.len() + column;
            goes_up[step / 64] |= u64::from(up > left) << (step % 64);
            lengths[column + 1] = if x == y { diagonal + 1 } else { up.max(left) };
            diagonal = up;
        }
    }
    let mut pairs = Vec::new();
    let mut row = a.len();
    let mut column = b.len();
    while row > 0 && column > 0 {
        let step = (row - 1) * b.len() + column - 1;
        if a[row - 1] == b[column - 1] {
            row -= 1;
            column -= 1;
            pairs.push((row, column));
        } else if goes_up[step / 64] >> (step % 64) & 1 == 1 {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    let stretch = |run: &[(usize, usize)]| [run[0].0, run[0].1].map(|end| end + 1 - run.len()..=end);
    Ok(Common {
        bytes: pairs.iter().rev().map(|&(row, _)| a[row]).collect(),
        stretches: pairs.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1)).map(stretch).collect(),
    })
}

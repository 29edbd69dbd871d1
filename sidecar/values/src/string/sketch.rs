//! HyperLogLog, in the string that Redis keeps it in, since clients copy that from one server to another.
//!
//! After a header come 16,384 registers: *dense*, in six bits each, or *sparse*, as runs. The estimate is that of
//! Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches" (2017).

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::text;
use crate::{Bounds, Editor, Failure, Held, Meaning, Reply, Value, Verb, meaning::size_of_all};

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// `HYLL`, the encoding, three unused bytes, and the last estimate, whose highest bit says that it is stale.
const HEADER: usize = 16;
const STALE: u8 = 0x80;
const DENSE_LENGTH: usize = HEADER + REGISTERS * 6 / 8;
const MOST_SPARSE_BYTES: usize = 3000;
const MOST_SPARSE_RANK: u8 = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SketchCommand {
    /// Replies with whether that changed the sketch.
    Add(Vec<Bytes>),
    Count,
    /// Adds all that another sketch has.
    Merge(Bytes),
}

/// The registers that are not zero.
type Registers = BTreeMap<usize, u8>;

fn is_dense(held: Held) -> Result<bool, Failure> {
    match text::read(held, 0..5)[..] {
        [b'H', b'Y', b'L', b'L', 0] if held.length() == DENSE_LENGTH => Ok(true),
        [b'H', b'Y', b'L', b'L', 1] if held.length() >= HEADER => Ok(false),
        _ => Err(Failure::worded("WRONGTYPE Key is not a valid HyperLogLog string value.")),
    }
}

/// Calls `visit` with each register that is not zero.
fn each(held: Held, mut visit: impl FnMut(usize, u8)) -> Result<(), Failure> {
    let is_dense = is_dense(held)?;
    let body = text::read(held, HEADER..held.length().min(HEADER + 2 * REGISTERS + 2));
    if is_dense {
        for (group, &[a, b, c]) in body.as_chunks().0.iter().enumerate() {
            let ranks = (0..4).map(|at| (4 * group + at, (u32::from_le_bytes([a, b, c, 0]) >> (6 * at) & 63) as u8));
            for (index, rank) in ranks.filter(|&(_, rank)| rank > 0) {
                visit(index, rank);
            }
        }
        return Ok(());
    }
    let mut index = 0;
    let mut bytes = body.into_iter();
    while let Some(byte) = bytes.next() {
        let (rank, run) = match byte >> 6 {
            0 => (0, usize::from(byte)),
            1 => (0, usize::from(byte & 63) << 8 | usize::from(bytes.next().unwrap_or(0))),
            _ => ((byte >> 2 & 31) + 1, usize::from(byte & 3)),
        };
        if rank > 0 {
            for index in index..REGISTERS.min(index + run + 1) {
                visit(index, rank);
            }
        }
        index += run + 1;
    }
    (index == REGISTERS).then_some(()).ok_or_else(|| Failure::worded("INVALIDOBJ Corrupted HLL object detected"))
}

/// Returns whether that raised the register.
fn raise(registers: &mut Registers, index: usize, rank: u8) -> bool {
    let register = registers.entry(index).or_default();
    std::mem::replace(register, rank.max(*register)) < rank
}

fn header(is_dense: bool) -> Vec<u8> {
    let mut header = [&b"HYLL"[..], &[0; HEADER - 4]].concat();
    (header[4], header[HEADER - 1]) = ((!is_dense).into(), STALE);
    header
}

fn sparse(registers: &Registers) -> Option<Vec<u8>> {
    let mut out = header(false);
    let mut next = 0;
    let zeros = |out: &mut Vec<u8>, run: usize| match run {
        0 => {}
        1..=64 => out.push(run as u8 - 1),
        _ => out.extend((0x4000 | (run as u16 - 1)).to_be_bytes()),
    };
    let all = Vec::from_iter(registers.iter().map(|(&index, &rank)| (index, rank)));
    for run in all.chunk_by(|a, b| (a.0 + 1, a.1) == *b).flat_map(|run| run.chunks(4)) {
        let (index, rank) = Some(run[0]).filter(|&(_, rank)| rank <= MOST_SPARSE_RANK)?;
        zeros(&mut out, index - next);
        out.push(0x80 | (rank - 1) << 2 | (run.len() as u8 - 1));
        next = index + run.len();
    }
    zeros(&mut out, REGISTERS - next);
    (out.len() <= MOST_SPARSE_BYTES).then_some(out)
}

fn encode(registers: &Registers, is_dense: bool) -> Vec<u8> {
    (!is_dense).then(|| sparse(registers)).flatten().unwrap_or_else(|| {
        let mut groups = vec![0u32; REGISTERS / 4];
        for (&index, &rank) in registers {
            groups[index / 4] |= u32::from(rank) << (6 * (index % 4));
        }
        header(true)
            .into_iter()
            .chain(groups.into_iter().flat_map(|group| group.to_le_bytes().into_iter().take(3)))
            .collect()
    })
}

/// Austin Appleby's MurmurHash64A, with Redis's seed.
fn murmur(bytes: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let mix = |word: u64| word ^ word >> 47;
    let (words, rest) = bytes.as_chunks();
    let mut hash = words.iter().fold(0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(FACTOR), |hash, &word| {
        (hash ^ mix(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)
    });
    if !rest.is_empty() {
        hash = (hash ^ rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(FACTOR);
    }
    mix(mix(hash).wrapping_mul(FACTOR))
}

fn register_of(element: &[u8]) -> (usize, u8) {
    let hash = murmur(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1)
}

/// Adds terms until they no longer change the sum.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

fn estimate(ranks: impl Iterator<Item = u8>) -> i64 {
    let mut counts = [0.0; 64];
    let all = REGISTERS as f64;
    let highest = (64 - INDEX_BITS) as usize;
    for rank in ranks {
        counts[usize::from(rank & 63)] += 1.0;
    }
    let mut empty = 1.0 - counts[1..].iter().sum::<f64>() / all;
    let mut unfilled = 1.0 - counts[highest + 1] / all;
    if empty == 1.0 {
        return 0;
    }
    let mut rising = 0.5;
    let mut falling = 1.0;
    let sigma = converge(empty, || {
        empty = empty * empty;
        rising *= 2.0;
        empty * rising
    });
    let tau = converge(1.0 - unfilled, || {
        unfilled = unfilled.sqrt();
        falling /= 2.0;
        -(1.0 - unfilled).powi(2) * falling
    });
    let sum = counts[1..=highest].iter().rfold(all * tau / 3.0, |sum, count| (sum + count) / 2.0) + all * sigma;
    (0.5 / std::f64::consts::LN_2 * all * all / sum).round() as i64
}

fn union<'a>(sketches: impl Iterator<Item = Held<'a>>) -> Result<(Registers, bool), Failure> {
    let mut ranks = vec![0; REGISTERS];
    let mut any_dense = false;
    for held in sketches {
        any_dense |= is_dense(held)?;
        each(held, |index, rank| ranks[index] = rank.max(ranks[index]))?;
    }
    Ok((ranks.into_iter().enumerate().filter(|&(_, rank)| rank > 0).collect(), any_dense))
}

/// One sketch of all that they have.
pub fn merge<'a>(sketches: impl Iterator<Item = &'a Value>) -> Result<Bytes, Failure> {
    union(sketches.map(Held::Open)).map(|(registers, is_dense)| encode(&registers, is_dense).into())
}

pub fn count_union<'a>(sketches: impl Iterator<Item = &'a Value>) -> Result<i64, Failure> {
    union(sketches.map(Held::Open)).map(|(registers, _)| estimate(registers.into_values()))
}

fn add_dense(it: &mut Editor, elements: &[Bytes]) -> bool {
    let mut has_changed = false;
    for (index, rank) in elements.iter().map(|element| register_of(element)) {
        let start = HEADER + index / 4 * 3;
        let shift = 6 * (index % 4);
        let group =
            text::read(it.held(), start..start + 3).into_iter().rfold(0, |word, byte| word << 8 | u32::from(byte));
        if group >> shift & 63 < rank.into() {
            it.write(start, &(group & !(63 << shift) | u32::from(rank) << shift).to_le_bytes()[..3]);
            has_changed = true;
        }
    }
    if has_changed && text::read(it.held(), HEADER - 1..HEADER)[0] & STALE == 0 {
        it.write(HEADER - 1, &[STALE]);
    }
    has_changed
}

fn add(it: &mut Editor, elements: &[Bytes]) -> Result<bool, Failure> {
    let mut registers = Vec::new();
    if it.exists() && is_dense(it.held())? {
        return Ok(add_dense(it, elements));
    } else if it.exists() {
        each(it.held(), |index, rank| registers.push((index, rank)))?;
    }
    let mut registers = Registers::from_iter(registers);
    let mut has_changed = !it.exists();
    for (index, rank) in elements.iter().map(|element| register_of(element)) {
        has_changed |= raise(&mut registers, index, rank);
    }
    if has_changed {
        it.replace(encode(&registers, false));
    }
    Ok(has_changed)
}

impl Meaning for SketchCommand {
    fn is_read(&self) -> bool {
        *self == Self::Count
    }

    fn size(&self) -> usize {
        match self {
            Self::Add(elements) => size_of_all(elements),
            Self::Count => 0,
            Self::Merge(sketch) => sketch.len(),
        }
    }

    fn run(&self, it: &mut Editor, _: Bounds) -> Result<Reply, Failure> {
        it.call(Verb::SketchAdd);
        Ok(match self {
            Self::Add(elements) => Reply::Flag(add(it, elements)?),
            Self::Count if !it.exists() => Reply::Integer(0),
            Self::Count => {
                let mut ranks = Vec::new();
                each(it.held(), |_, rank| ranks.push(rank))?;
                Reply::Integer(estimate(ranks.into_iter()))
            }
            Self::Merge(sketch) => {
                let (registers, is_dense) =
                    union(it.exists().then(|| it.held()).into_iter().chain([Held::Flat(sketch)]))?;
                it.replace(encode(&registers, is_dense));
                Reply::Flag(true)
            }
        })
    }
}

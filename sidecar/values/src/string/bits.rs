//! A string as bits, the highest of each byte first.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{text, write};
use crate::{Bounds, Editor, Failure, Held, Kind, Meaning, Reply, Value, Verb, out::Out};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BitCommand {
    /// Both reply with the bit that was there.
    Get(u64),
    Set(u64, bool),
    Count(Span),
    /// Replies with the place of the first such bit.
    Find(bool, Span),
    Fields(Vec<Field>),
}

/// From and to, both included. A negative place counts from the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub from: i64,
    pub to: Option<i64>,
    pub in_bits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub offset: u64,
    pub width: u8,
    pub is_signed: bool,
    pub action: Action,
    pub overflow: Overflow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Get,
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logic {
    And,
    Or,
    Xor,
    Not,
}

impl Span {
    fn bits(self, bytes: usize) -> Range<usize> {
        let (length, scale) = if self.in_bits { (8 * bytes, 1) } else { (bytes, 8) };
        let place = |at: i64| if at < 0 { at.saturating_add(length as i64).max(0) } else { at } as usize;
        let end = length.min(place(self.to.unwrap_or(-1)) + 1);
        place(self.from).min(end) * scale..end * scale
    }
}

/// The bytes that the bits lie in, flipped if `flip` says so, and with no bit set outside the range.
fn masked(held: Held<'_>, bits: Range<usize>, flip: u8) -> impl Iterator<Item = (usize, u8)> {
    let bytes = bits.start / 8..bits.end.div_ceil(8);
    let all = text::chunks(held, bytes.clone()).flatten();
    bytes.zip(all).map(move |(at, byte)| {
        let before = bits.start.saturating_sub(8 * at);
        let after = (8 * at + 8).saturating_sub(bits.end);
        (at, (byte ^ flip) & (0xff >> before) & (0xff << after))
    })
}

fn count(held: Held, bits: Range<usize>) -> usize {
    let whole = bits.start.div_ceil(8)..bits.end / 8;
    let edge = |bits: Range<usize>| masked(held, bits, 0).map(|(_, byte)| byte.count_ones() as usize).sum::<usize>();
    if whole.is_empty() {
        return edge(bits);
    }
    let ones = |chunk: &[u8]| {
        let (words, rest) = chunk.as_chunks();
        let words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
        words.chain(rest.iter().map(|byte| byte.count_ones())).sum::<u32>() as usize
    };
    edge(bits.start..8 * whole.start)
        + edge(8 * whole.end..bits.end)
        + text::chunks(held, whole).map(ones).sum::<usize>()
}

fn find(held: Held, bit: bool, span: Span) -> i64 {
    let bits = span.bits(held.length());
    let found = masked(held, bits.clone(), if bit { 0 } else { 0xff }).find(|&(_, byte)| byte != 0);
    match found {
        Some((at, byte)) => (8 * at) as i64 + i64::from(byte.leading_zeros()),
        // Without an end, the string counts as followed by zeros.
        None if !bit && span.to.is_none() && !bits.is_empty() => bits.end as i64,
        None => -1,
    }
}

impl Field {
    fn bit(offset: u64, action: Action) -> Self {
        Self { offset, width: 1, is_signed: false, action, overflow: Overflow::Wrap }
    }

    fn bytes(self) -> Range<usize> {
        (self.offset / 8) as usize..self.offset.saturating_add(self.width().into()).div_ceil(8) as usize
    }

    fn width(self) -> u32 {
        u32::from(self.width).clamp(1, 64)
    }

    /// What the field holds of a number.
    fn wrap(self, number: i128) -> i128 {
        let shift = 128 - self.width();
        if self.is_signed { number << shift >> shift } else { ((number as u128) << shift >> shift) as i128 }
    }

    fn fit(self, number: i128) -> Option<i128> {
        let most = (1i128 << (self.width() - u32::from(self.is_signed))) - 1;
        match self.overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(if self.is_signed { -most - 1 } else { 0 }, most)),
            Overflow::Fail => Some(number).filter(|&number| number == self.wrap(number)),
        }
    }

    /// `None` for an overflow that is to fail.
    fn run(self, it: &mut Editor, bounds: Bounds) -> Result<Option<i64>, Failure> {
        let range = self.bytes();
        let length = it.held().length();
        let word = text::read(it.held(), range.clone()).into_iter().fold(0, |word, byte| word << 8 | i128::from(byte));
        let shift = (8 - (self.offset % 8 + u64::from(self.width())) % 8) % 8;
        let old = self.wrap(word >> shift);
        let new = match self.action {
            Action::Get => return Ok(Some(old as i64)),
            Action::Set(number) if self.is_signed => self.fit(number.into()),
            Action::Set(number) => self.fit((number as u64).into()),
            Action::Add(number) => self.fit(old + i128::from(number)),
        };
        let changes = (old ^ new.unwrap_or(old)) & ((1 << self.width()) - 1);
        if changes != 0 || range.end > length {
            write(it, range.start as u64, &(word ^ changes << shift).to_be_bytes()[16 - range.len()..], bounds)?;
        }
        Ok(new.map(|new| if matches!(self.action, Action::Set(_)) { old } else { new } as i64))
    }
}

impl Meaning for BitCommand {
    fn is_read(&self) -> bool {
        match self {
            Self::Set(..) => false,
            Self::Fields(fields) => fields.iter().all(|field| field.action == Action::Get),
            _ => true,
        }
    }

    fn size(&self) -> usize {
        if let Self::Fields(fields) = self { size_of_val(&**fields) } else { 0 }
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        it.call(Verb::SetBit);
        Ok(Reply::Integer(match *self {
            Self::Get(offset) => Field::bit(offset, Action::Get).run(it, bounds)?.unwrap_or(0),
            Self::Set(offset, bit) => Field::bit(offset, Action::Set(bit.into())).run(it, bounds)?.unwrap_or(0),
            Self::Count(Span { from: from @ ..0, to: Some(to @ ..0), .. }) if from > to => 0,
            Self::Count(span) => count(it.held(), span.bits(it.held().length())) as i64,
            Self::Find(bit, _) if !it.exists() => -i64::from(bit),
            Self::Find(bit, span) => find(it.held(), bit, span),
            Self::Fields(ref fields) => {
                let mut out = Out::new(bounds);
                out.array(fields.len());
                for field in fields {
                    out.integer_or_null(field.run(it, bounds)?);
                }
                return out.into_tokens();
            }
        }))
    }
}

/// Shorter strings count as followed by zeros.
pub fn combine(logic: Logic, sources: &[Value]) -> Value {
    const STEP: usize = 64 << 10;
    let mut result = Value::new(Kind::String);
    let length = sources.iter().map(Value::count).max().unwrap_or(0);
    for start in (0..length).step_by(STEP) {
        let mut pieces = sources.iter().map(|source| text::read(Held::Open(source), start..length.min(start + STEP)));
        let mut all = pieces.next().unwrap_or_default();
        for piece in pieces {
            let pairs = all.iter_mut().zip(piece);
            match logic {
                Logic::And => pairs.for_each(|(all, byte)| *all &= byte),
                Logic::Or => pairs.for_each(|(all, byte)| *all |= byte),
                Logic::Xor | Logic::Not => pairs.for_each(|(all, byte)| *all ^= byte),
            }
        }
        if logic == Logic::Not {
            for byte in &mut all {
                *byte = !*byte;
            }
        }
        text::write(&mut result, start, &all);
    }
    result
}

//! Hashes as values. The fields lie in one buffer in the order in which they were added, so a change copies them all.

use bytes::{BufMut, Bytes};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::{Failure, MAX_VALUE, Reply, Verb, integer, number::add_decimal};

/// New variants go at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HashCommand {
    /// Replies with a value or none for each field.
    Get(Vec<Bytes>),
    /// Replies with the fields, the values, or both in turn.
    List {
        fields: bool,
        values: bool,
    },
    Count,
    /// Replies with how many fields are new.
    Set {
        pairs: Vec<(Bytes, Bytes)>,
        replace: bool,
    },
    /// Replies with how many fields there were.
    Delete(Vec<Bytes>),
    Increment(Bytes, i64),
    AddDecimal(Bytes, Bytes),
    /// Removes that many fields, chosen by `random`, and replies with them.
    Pop {
        count: u64,
        random: u64,
    },
}

/// It ends early on a buffer that is cut short, as one from a store may be.
pub fn fields(mut packed: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut part = move || {
        let length = u32::from_be_bytes(packed.split_off(..4)?.try_into().ok()?);
        packed.split_off(..length as usize)
    };
    std::iter::from_fn(move || part().zip(part()))
}

/// A hash that is being changed.
struct Open<'a> {
    pairs: Vec<(&'a [u8], Option<&'a [u8]>)>,
    places: FxHashMap<&'a [u8], usize>,
}

impl<'a> Open<'a> {
    fn new(packed: &'a [u8]) -> Self {
        let pairs: Vec<_> = fields(packed).map(|(field, value)| (field, Some(value))).collect();
        Self { places: pairs.iter().enumerate().map(|(place, pair)| (pair.0, place)).collect(), pairs }
    }

    fn slot(&mut self, field: &'a [u8]) -> &mut Option<&'a [u8]> {
        let place = *self.places.entry(field).or_insert(self.pairs.len());
        self.pairs.extend((place == self.pairs.len()).then_some((field, None)));
        &mut self.pairs[place].1
    }

    fn pack(&self) -> Result<Bytes, Failure> {
        pack(self.pairs.iter().filter_map(|&(field, value)| Some((field, value?))))
    }
}

/// No field may occur twice.
pub fn pack<'a>(pairs: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone) -> Result<Bytes, Failure> {
    let parts = pairs.flat_map(|(field, value)| [field, value]);
    let size = parts.clone().map(|part| 4 + part.len()).sum();
    if size > MAX_VALUE {
        return Err(Failure::ValueTooLarge(size));
    }
    let mut packed = Vec::with_capacity(size);
    for part in parts {
        packed.put_u32(part.len() as u32);
        packed.put_slice(part);
    }
    Ok(packed.into())
}

impl HashCommand {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Get(_) | Self::List { .. } | Self::Count)
    }

    /// What it is called on a hash, and on a set.
    pub fn verbs(&self) -> (Verb, Verb) {
        match self {
            Self::Delete(_) => (Verb::HashDelete, Verb::SetRemove),
            Self::Pop { .. } => (Verb::HashDelete, Verb::SetPop),
            Self::Increment(..) => (Verb::HashIncrement, Verb::SetAdd),
            Self::AddDecimal(..) => (Verb::HashAddDecimal, Verb::SetAdd),
            _ => (Verb::HashSet, Verb::SetAdd),
        }
    }

    pub fn written(&self) -> Vec<&Bytes> {
        match self {
            Self::Set { pairs, .. } => pairs.iter().map(|(field, _)| field).collect(),
            Self::Delete(fields) => fields.iter().collect(),
            Self::Increment(field, _) | Self::AddDecimal(field, _) => vec![field],
            _ => Vec::new(),
        }
    }

    pub fn size(&self) -> usize {
        let size = |part: &Bytes| size_of::<Bytes>() + part.len();
        match self {
            Self::Get(fields) | Self::Delete(fields) => fields.iter().map(size).sum(),
            Self::Set { pairs, .. } => pairs.iter().map(|(field, value)| size(field) + size(value)).sum(),
            Self::Increment(field, _) => size(field),
            Self::AddDecimal(field, by) => size(field) + size(by),
            Self::List { .. } | Self::Count | Self::Pop { .. } => 0,
        }
    }

    /// The reply, and the new buffer if there is a change.
    pub fn run(&self, packed: &[u8]) -> Result<(Reply, Option<Bytes>), Failure> {
        let copy = |part: &[u8]| Bytes::copy_from_slice(part);
        let (sum, mut changed, mut count);
        (changed, count) = (false, 0);
        let mut open = match self {
            Self::Get(wanted) if wanted.len() == 1 => {
                return Ok((
                    Reply::Values(vec![fields(packed).find(|pair| pair.0 == wanted[0]).map(|pair| copy(pair.1))]),
                    None,
                ));
            }
            Self::List { fields: with_fields, values } => {
                let parts =
                    fields(packed).flat_map(|(field, value)| [with_fields.then_some(field), values.then_some(value)]);
                return Ok((Reply::Values(parts.flatten().map(|part| Some(copy(part))).collect()), None));
            }
            Self::Count => return Ok((Reply::Integer(fields(packed).count() as i64), None)),
            _ => Open::new(packed),
        };
        match self {
            Self::Get(wanted) => {
                let values: Vec<_> = wanted.iter().map(|field| *open.slot(field)).collect();
                // One large field may be asked for many times.
                let size = values.iter().flatten().map(|value| value.len()).sum();
                if size > MAX_VALUE {
                    return Err(Failure::ValueTooLarge(size));
                }
                return Ok((Reply::Values(values.into_iter().map(|value| value.map(copy)).collect()), None));
            }
            Self::Set { pairs, replace } => {
                for (field, value) in pairs {
                    let slot = open.slot(field);
                    if *replace || slot.is_none() {
                        count += i64::from(slot.replace(value).is_none());
                        changed = true;
                    }
                }
            }
            Self::Delete(fields) => {
                count = fields.iter().filter_map(|field| open.slot(field).take()).count() as i64;
                changed = count > 0;
            }
            Self::Increment(field, by) => {
                let old = open.slot(field).map_or(Some(0), integer).ok_or(Failure::FieldNotAnInteger)?;
                count = old.checked_add(*by).ok_or(Failure::Overflow)?;
                sum = count.to_string();
                (*open.slot(field), changed) = (Some(sum.as_bytes()), true);
            }
            Self::AddDecimal(field, by) => {
                sum = add_decimal(*open.slot(field), by, Failure::FieldNotAFloat)?;
                *open.slot(field) = Some(sum.as_bytes());
                return Ok((Reply::Value(Some(copy(sum.as_bytes()))), Some(open.pack()?)));
            }
            &Self::Pop { count, mut random } => {
                let mut popped = Vec::new();
                while (popped.len() as u64) < count && !open.pairs.is_empty() {
                    random = random.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(1);
                    popped.push(Some(copy(open.pairs.swap_remove((random >> 32) as usize % open.pairs.len()).0)));
                }
                let packed = (!popped.is_empty()).then(|| open.pack()).transpose()?;
                return Ok((Reply::Values(popped), packed));
            }
            Self::List { .. } | Self::Count => {}
        }
        Ok((Reply::Integer(count), changed.then(|| open.pack()).transpose()?))
    }
}

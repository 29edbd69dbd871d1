//! `SORT`, whose patterns may lead to any key.

use bytes::Bytes;
use larder_partition::{Command, Operation};
use larder_values::{Failure, HashCommand, Kind, Reply, Verb};
use larder_values::{list, sort};

use super::{derive::store, sources::value_of};
use crate::{Frame, Keys, failed};

#[derive(Clone, Debug, Default)]
pub struct Sort {
    pub(crate) key: Bytes,
    pub(crate) target: Option<Bytes>,
    pub(crate) by: Option<Bytes>,
    pub(crate) gets: Vec<Bytes>,
    /// How many to skip, and to take unless that is negative.
    pub(crate) limit: Option<(i64, i64)>,
    pub(crate) as_text: bool,
    pub(crate) descending: bool,
}

/// What the pattern leads to, with the element in place of its star. `room` is the bytes that are left for such.
async fn look_up(
    keys: &mut impl Keys,
    pattern: &[u8],
    element: &Bytes,
    room: &mut usize,
) -> Result<Option<Bytes>, Frame> {
    let found = match pattern.iter().position(|&byte| byte == b'*') {
        None => (pattern == b"#").then(|| element.clone()),
        Some(star) => {
            let rest = &pattern[star + 1..];
            let (suffix, command) =
                match rest.windows(2).position(|pair| pair == b"->").filter(|at| at + 2 < rest.len()) {
                    Some(at) => {
                        (&rest[..at], Command::Hash(HashCommand::Get(vec![Bytes::copy_from_slice(&rest[at + 2..])])))
                    }
                    None => (rest, Command::Get),
                };
            match keys
                .run(None, Operation { key: [&pattern[..star], element, suffix].concat().into(), command })
                .await?
            {
                Reply::Value(value) => value,
                Reply::Values(mut values) => values.pop().flatten(),
                Reply::Failed(failure) if failure != Failure::WrongKind => return Err(failed(&failure)),
                _ => None,
            }
        }
    };
    let size = size_of::<Frame>() + found.as_ref().map_or(0, Bytes::len);
    *room = room.checked_sub(size).ok_or_else(|| failed(&Failure::ReplyTooLong(keys.limit() / 2)))?;
    Ok(found)
}

impl Sort {
    pub(crate) fn looks_up(&self) -> bool {
        self.by.iter().chain(&self.gets).any(|pattern| pattern.contains(&b'*'))
    }

    async fn ordered(&self, keys: &mut impl Keys, room: &mut usize) -> Result<Vec<Bytes>, Frame> {
        let Some(value) = value_of(keys, &self.key).await? else { return Ok(Vec::new()) };
        let kind = value.kind();
        let bytes = value.size();
        let mut elements = keys.compute(bytes, move |limit| sort::elements(&value, limit)).await?;
        let keeps_order = self.by.as_ref().is_some_and(|by| !by.contains(&b'*'));
        // A set has no order to store.
        if keeps_order && !(kind == Kind::Set && self.target.is_some()) {
            if self.descending && kind != Kind::Set {
                elements.reverse();
            }
            return Ok(elements);
        }
        let mut weighted = Vec::with_capacity(elements.len());
        for element in elements {
            let weight = match self.by.as_ref().filter(|_| !keeps_order) {
                Some(by) => look_up(keys, by, &element, room).await?,
                None => Some(element.clone()),
            };
            weighted.push((element, weight));
        }
        let as_text = self.as_text || keeps_order;
        let descending = self.descending;
        keys.compute(bytes, move |_| sort::sort(weighted, as_text, descending)).await
    }

    pub(crate) async fn run(self, keys: &mut impl Keys) -> Result<Frame, Frame> {
        let (skip, take) = self.limit.unwrap_or((0, -1));
        let mut room = keys.limit() / 2;
        let mut found = Vec::new();
        let ordered = self.ordered(keys, &mut room).await?;
        for element in ordered.into_iter().skip(skip.max(0) as usize).take(usize::try_from(take).unwrap_or(usize::MAX))
        {
            for pattern in &self.gets {
                found.push(look_up(keys, pattern, &element, &mut room).await?);
            }
            found.extend(self.gets.is_empty().then_some(Some(element)));
        }
        let Some(target) = &self.target else {
            return Ok(Frame::Array(found.into_iter().map(|value| value.map_or(Frame::Null, Frame::Bulk)).collect()));
        };
        let bytes = found.iter().flatten().map(Bytes::len).sum();
        let build = move |_| Ok(list::of(found.iter().map(|value| value.as_deref().unwrap_or_default())));
        let list = keys.compute(bytes, build).await?;
        store(keys, target, list, Verb::SortStore).await
    }
}

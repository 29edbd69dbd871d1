//! The order that `SORT` gives.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::{Failure, Kind, Value, float};

/// What an element takes while it is sorted, besides its bytes.
const ELEMENT: usize = 128;

/// The elements of a list, set or sorted set, which may take `limit` bytes.
pub fn elements(value: &Value, limit: usize) -> Result<Vec<Bytes>, Failure> {
    if !matches!(value.kind(), Kind::List | Kind::Set | Kind::SortedSet) {
        return Err(Failure::WrongKind);
    }
    let size = value.size() + value.count() * ELEMENT;
    if size > limit {
        return Err(Failure::Overgrown { size, limit });
    }
    Ok(value.elements().all().map(|row| row.first().to_bytes()).collect())
}

/// Each element comes with what it is sorted by. Without that it counts as 0, or as text before any other.
pub fn sort(mut weighted: Vec<(Bytes, Option<Bytes>)>, as_text: bool, descending: bool) -> Result<Vec<Bytes>, Failure> {
    let directed = |order: Ordering| if descending { order.reverse() } else { order };
    if as_text {
        weighted.sort_by(|a, b| directed(a.1.cmp(&b.1)));
        return Ok(weighted.into_iter().map(|(element, _)| element).collect());
    }
    // Redis reads the number as C does, up to the first zero byte.
    let score = |(element, weight): (Bytes, Option<Bytes>)| match weight
        .as_deref()
        .and_then(|text| text.split(|&byte| byte == 0).next())
    {
        None | Some([]) => Some((0.0, element)),
        Some(text) => Some((float(text.trim_ascii_start())? + 0.0, element)),
    };
    let scored: Option<Vec<_>> = weighted.into_iter().map(score).collect();
    let mut scored = scored.ok_or_else(|| Failure::worded("ERR One or more scores can't be converted into double"))?;
    scored.sort_by(|a, b| directed(a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1))));
    Ok(scored.into_iter().map(|(_, element)| element).collect())
}

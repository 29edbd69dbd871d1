//! Rows that are found by their first cell, as those of a hash or a set are.
//!
//! While they are few they lie in [`FEW`], in the order in which they came, as in Redis. Then they move to [`MANY`] for
//! good, in the order of their hashes, which gives a scan a cursor that no change can upset.

use rustc_hash::FxHashSet;

use crate::{
    Bounds, Editor, Failure, Kind, Reply, Value, fields,
    out::Out,
    rope::{Cell, PACKED, Row, Rows, Shape, encode},
};

pub const FEW: usize = 0;
pub const MANY: usize = 1;
const MOST_FEW: usize = 512;
/// A page of a scan has no more rows, whatever is asked.
const MOST_SCANNED: usize = 100_000;

pub const fn few(width: usize) -> Shape {
    Shape { leaf: PACKED, ..Shape::sequence(width) }
}

fn part_in_use(value: &Value) -> usize {
    if value.part(MANY).is_empty() { FEW } else { MANY }
}

pub fn rows(value: &Value) -> Rows<'_> {
    value.part(part_in_use(value))
}

/// The row with that name, or else the rank at which it would be.
pub fn find<'a>(value: &'a Value, name: Cell) -> Result<(usize, Row<'a>), usize> {
    if part_in_use(value) == MANY {
        return value.part(MANY).find_hashed(name);
    }
    let few = value.part(FEW);
    let wanted = encode([name]);
    few.all().enumerate().find(|(_, row)| row.0.starts_with(&wanted)).ok_or(few.len())
}

/// The rows in the order of [`Shape::hashed`].
pub fn by_hash<'a>(rows: impl Iterator<Item = Row<'a>>) -> Vec<u8> {
    let mut rows = Vec::from_iter(rows.map(|row| (row.first().hash(), row)));
    rows.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| a.1.first().compare(b.1.first())));
    Vec::from_iter(rows.into_iter().map(|(_, row)| row.0)).concat()
}

/// `place` comes from [`find`]. A set's rows have no `other` cell.
pub fn put(it: &mut Editor, place: Result<usize, usize>, name: Cell, other: Cell) {
    let part = part_in_use(it);
    match it.kind() {
        Kind::Set if part == FEW => {
            it.put(FEW, place.map_err(|end| place_among_integers(it, name).unwrap_or(end)), [name])
        }
        Kind::Set => it.put(part, place, [name]),
        _ => it.put(part, place, [name, other]),
    }
    let few = it.part(FEW);
    if few.len() > MOST_FEW || few.packed().is_none() {
        let count = few.len();
        let all = by_hash(few.all());
        it.splice(FEW, 0..count, &[]);
        it.splice(MANY, 0..0, &all);
    }
}

/// Redis keeps a small set that has only integers in their order, and clients have come to see that.
fn place_among_integers(value: &Value, name: Cell) -> Option<usize> {
    let Cell::Integer(new) = name else { return None };
    value.part(FEW).all().try_fold(0, |place, row| match row.first() {
        Cell::Integer(old) => Some(place + usize::from(old < new)),
        _ => None,
    })
}

pub fn remove(it: &mut Editor, rank: usize) {
    it.remove(part_in_use(it), rank);
}

/// From the classic form.
pub fn import(kind: Kind, classic: &[u8]) -> Value {
    let mut value = Value::new(kind);
    let width = if kind == Kind::Set { 1 } else { 2 };
    let bytes = encode(fields(classic).flat_map(|(name, other)| [name, other].into_iter().take(width).map(Cell::of)));
    match bytes.len() <= PACKED && Row::all(&bytes, width).count() <= MOST_FEW {
        true => value.append(FEW, &bytes),
        false => value.append(MANY, &by_hash(Row::all(&bytes, width))),
    };
    value
}

/// Whether Redis would have these packed, and so give them all at once. Clients count on its paging the others.
fn is_one_page(kind: Kind, rows: &[Row]) -> bool {
    let are_integers = || kind == Kind::Set && rows.iter().all(|row| matches!(row.first(), Cell::Integer(_)));
    let is_long = |row: &Row| matches!(row.first(), Cell::Text(name) if name.len() > 64);
    (rows.len() <= 128 || kind == Kind::Hash || are_integers()) && !rows.iter().any(is_long)
}

/// The next cursor, then what `write` makes of about `count` rows. `hashed` is empty while `few` has them all.
pub fn scan(
    (kind, [few, hashed]): (Kind, [Rows; 2]),
    (cursor, count): (u64, u64),
    bounds: Bounds,
    write: impl Fn(&mut Out, Row),
) -> Result<Reply, Failure> {
    let mut out = Out::new(bounds);
    let mut next = 0;
    out.null();
    let mut unhashed = Vec::from_iter(hashed.is_empty().then(|| few.all()).into_iter().flatten());
    if cursor == 0 && is_one_page(kind, &unhashed) {
        for row in unhashed.drain(..) {
            write(&mut out, row);
        }
    }
    unhashed.retain(|row| row.first().hash() >= cursor);
    unhashed.sort_by_cached_key(|row| row.first().hash());
    let first = hashed.search(Some(cursor), |_| false).0;
    let mut last = None;
    for (taken, row) in unhashed.into_iter().chain(hashed.range(first..hashed.len(), false)).enumerate() {
        let hash = row.first().hash();
        // A cursor cannot point between two rows of one hash.
        if last.replace(hash).is_some_and(|last| last < hash)
            && (taken >= MOST_SCANNED.min(count as usize) || out.has_plenty())
        {
            next = hash;
            break;
        }
        write(&mut out, row);
    }
    let mut reply = out.into_values()?;
    if let Reply::Values(values) = &mut reply {
        values[0] = Some(next.to_string().into());
    }
    Ok(reply)
}

/// Draws `count` different ranks below `length`, in no order.
pub fn draw(count: usize, length: usize, rng: &mut fastrand::Rng) -> Vec<usize> {
    let mut drawn = FxHashSet::default();
    let mut next = |most: usize| {
        let rank = rng.usize(..=most);
        if drawn.insert(rank) { rank } else { drawn.replace(most).unwrap_or(most) }
    };
    let mut ranks = Vec::from_iter((length - count.min(length)..length).map(&mut next));
    rng.shuffle(&mut ranks);
    ranks
}

/// `count` different rows, or if that is negative so many with repeats. `write` makes `width` values of each.
pub fn sample(
    rows: Rows,
    (count, random): (i64, u64),
    bounds: Bounds,
    width: usize,
    write: impl Fn(&mut Out, Row),
) -> Result<Reply, Failure> {
    let mut rng = fastrand::Rng::with_seed(random);
    let mut out = Out::new(bounds);
    let wanted = count.unsigned_abs() as usize;
    if rows.is_empty() || (count >= 0 && wanted >= rows.len()) {
        return Out::list(bounds, rows.all(), width, write);
    }
    if wanted > bounds.reply / size_of::<crate::Token>() {
        return Err(Failure::ReplyTooLong(bounds.reply));
    }
    let ranks = match count {
        0.. => draw(wanted, rows.len(), &mut rng),
        _ => (0..wanted).map(|_| rng.usize(..rows.len())).collect(),
    };
    for row in ranks.into_iter().filter_map(|rank| rows.get(rank)) {
        write(&mut out, row);
    }
    out.into_values()
}

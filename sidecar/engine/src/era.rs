//! The upper halves of versions. A process meets very few of them, so an item keeps only a byte that names its own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const PROBES: u8 = 8;

/// Each is 0 until it is claimed, and then an upper half with a 1 below it, for ever.
static ERAS: [AtomicU64; 256] = [const { AtomicU64::new(0) }; 256];

/// The version in five bytes, unless there is no room for its era.
#[inline]
pub(crate) fn pack(version: u64) -> Option<[u8; 5]> {
    let era = version >> 32 << 32 | 1;
    let [a, b, c, d, home, ..] = version.to_le_bytes();
    let holds = |name: &u8| match ERAS[usize::from(*name)].load(Relaxed) {
        0 => ERAS[usize::from(*name)].compare_exchange(0, era, Relaxed, Relaxed).err().is_none_or(|won| won == era),
        held => held == era,
    };
    (0..PROBES).map(|probe| home.wrapping_add(probe)).find(holds).map(|name| [a, b, c, d, name])
}

/// Whatever handed the item to this thread has made the claim visible too.
#[inline]
pub(crate) fn unpack([a, b, c, d, name]: [u8; 5]) -> u64 {
    ERAS[usize::from(name)].load(Relaxed) & !1 | u64::from(u32::from_le_bytes([a, b, c, d]))
}

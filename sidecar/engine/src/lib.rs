//! The multi-directory hash table that holds one partition's items.
//!
//! It grows one small directory at a time, so nothing is ever rehashed. Writers latch one slot; readers take no
//! latch and never wait. What a writer unlinks is freed once every [`Guard`] of that time is gone.
#![allow(unsafe_code)]

mod item;
mod iter;
mod slot;
mod table;

pub use item::{Item, ItemRef, Meta};
pub use iter::{Cursor, Iter};
pub use table::{Table, Update};

/// Keeps whatever is read from a table alive. Hold it briefly: nothing is freed meanwhile.
pub struct Guard(crossbeam_epoch::Guard);

pub fn pin() -> Guard {
    Guard(crossbeam_epoch::pin())
}

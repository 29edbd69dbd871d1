//! What holds one partition's items: a multi-directory hash table, its cleanup queues and its tag index.
//!
//! The table grows one small directory at a time, so it is never rebuilt. Writers latch one slot; readers take
//! no latch and never wait. What a writer unlinks is freed once every [`Guard`] of that time is gone.
#![allow(unsafe_code)]

mod allocator;
mod era;
mod guard;
mod hints;
mod item;
mod iter;
pub mod memory;
mod pages;
mod preload;
mod queues;
mod rank;
mod root;
#[cfg(test)]
mod shape;
mod slab;
mod slot;
mod table;
mod tags;

pub use guard::{Guard, pin};
pub use hints::{preload_at, preload_value};
pub use item::{Item, ItemRef, Meta, unpack_tags};
pub use iter::{Cursor, Iter};
pub use preload::preload;
pub use queues::{Queues, Step};
pub use rank::{Clock, Policy, Ranker};
pub use table::{MOST_ROOT_BITS, Table, Update};
pub use tags::{TagIndex, is_beneath};

/// `tests/interleavings.rs` builds the table again with a scheduler's in place of these.
mod sync {
    pub(crate) use std::{sync::atomic::AtomicPtr, thread::yield_now};
}

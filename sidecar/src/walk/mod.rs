//! Walks all of a cache's keys by a cursor, with nothing kept between calls, so that it may be resumed at any
//! member and through any failover or move. A cursor begins and ends at 0.
//!
//! A cache that owns its store is listed there, and its cursor is a position in the store. That of
//! any other is a partition's number above a position in the partition's hash order. Where a class keeps some items out
//! of the store, those are walked first, and the cursor's highest bit says which walk the rest of it is a place in.

mod clear;
pub mod items;
mod pages;
mod partitions;
pub mod regions;
mod stored;

pub use self::{
    clear::clear,
    pages::{any, count, count_matches, page},
    partitions::{LONG_PAGE, Walker, between_moves, count_built_in, flush, progress},
};

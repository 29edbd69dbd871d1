//! What every copy holds: its items, the log that changes them, and what is derived from both.

pub mod census;
pub mod change;
pub mod contents;
pub mod event;
pub mod eviction;
pub mod history;
pub mod intents;
pub mod items;
pub mod loans;
pub mod log;
pub mod removals;
pub mod skips;
pub mod staged;
pub mod tiers;
pub mod trust;

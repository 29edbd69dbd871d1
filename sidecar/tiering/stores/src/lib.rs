//! The tiers below memory. `docs/stores.md` gives their formats.
#![forbid(unsafe_code)]

pub mod archives;
mod chain;
mod disk;
pub mod postgres;
mod store;

pub use chain::Chain;
pub use disk::Disk;
pub use larder_tiering::{Fields, Stamp};
pub use store::{Change, Head, KEEP_MARKERS, Page, Store, StoreError, Stored, commit_apart, position};

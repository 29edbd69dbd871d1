//! The tiers below memory. `docs/stores.md` gives their formats.
#![forbid(unsafe_code)]

pub mod archives;
mod chain;
mod disk;
pub mod http;
pub mod pieces;
pub mod postgres;
mod store;
mod tiered;

pub use chain::Chain;
pub use disk::Disk;
pub use larder_tiering::{Fields, Stamp};
pub use store::{
    Change, Found, Head, KEEP_MARKERS, Page, Recent, Store, StoreError, Stored, Verdict, Wanted, commit_apart, position,
};
pub use tiered::{Bounds, Tiered};

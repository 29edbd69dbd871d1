//! The tiers below memory. `docs/stores.md` gives their formats.
#![forbid(unsafe_code)]

pub mod archives;
mod blame;
mod chain;
mod disk;
pub mod http;
pub mod pieces;
pub mod postgres;
mod store;
mod tiered;

pub use chain::Chain;
pub use disk::Disk;
pub use larder_tiering::{Fields, Stamp, position};
pub use store::{
    Change, Claim, Found, Head, KEEP_MARKERS, Page, Recent, Rival, Store, StoreError, Stored, Verdict, Wanted,
};
pub use tiered::{Bounds, Tiered};

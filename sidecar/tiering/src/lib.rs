//! Backing stores, and the loop that commits changes to one.
#![forbid(unsafe_code)]

mod committer;
mod objects;
mod postgres;
mod store;

pub use committer::{Backlog, Pace, commit_forever};
pub use objects::Objects;
pub use postgres::Postgres;
pub use store::{Change, Stamp, Store, StoreError, Stored};

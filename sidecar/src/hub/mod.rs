//! This member's subscribers: to channels, to caches' events, and to changes of the keys that they cache.

mod inbox;
mod keyspace;
mod subscribers;
mod tracking;

pub use inbox::{Inbox, Notice};
pub use keyspace::Classes;
pub use subscribers::{Hub, Realm, Topic, Watch};
pub use tracking::Tracker;

//! The kinds of value: each one's structure, commands and stored form. Nothing here knows where a key lives.
#![forbid(unsafe_code)]

mod content;
mod expiry;
mod hash;
mod limits;
mod number;
mod reply;
mod sorted;
mod string;
mod tags;
mod verb;

pub use content::{Content, Kind, Seq};
pub use expiry::{ExpireIf, Expiry};
pub use hash::{HashCommand, fields, pack};
pub use limits::{MAX_KEY, MAX_VALUE};
pub use number::{float, integer};
pub use reply::{Failure, Listed, Reply, Ttl};
pub use sorted::{Select, SortedCommand, SortedIf};
pub use string::StringCommand;
pub use tags::Tags;
pub use verb::Verb;

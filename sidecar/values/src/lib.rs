//! The kinds of value: each one's structure, commands and stored form. Nothing here knows where a key lives.
//!
//! A [`Value`] is a few ropes of rows. A command runs on it through an [`Editor`], which gives the reply, the new value
//! and the edits that make the same value of the old one on any other copy.
#![forbid(unsafe_code)]

mod content;
pub mod dump;
mod editor;
mod expiry;
mod failure;
mod form;
pub mod hash;
mod limits;
pub mod list;
mod meaning;
mod nesting;
mod number;
mod out;
mod refusal;
mod reply;
mod retired;
mod rope;
pub mod set;
pub mod sort;
pub mod sorted;
pub mod stream;
pub mod string;
mod tags;
mod value;
mod verb;

pub use content::{Content, Kind, Seq};
pub use editor::{Changed, Editor};
pub use expiry::{ExpireIf, Expiry};
pub use failure::Failure;
pub use form::{Held, Leaves, fields, pack};
pub use hash::HashCommand;
pub use limits::{MAX_COLLECTION, MAX_KEY, MAX_STRING, MAX_VALUE};
pub use meaning::{Bounds, Meaning, Wanted};
pub use nesting::unnested;
pub use number::{float, integer, score_text};
pub use refusal::Refusal;
pub use reply::{Listed, Part, Piece, Reply, Token, Ttl};
pub use retired::Retired;
pub use rope::set_reaper;
pub use sorted::{Select, SortedCommand, SortedIf};
pub use string::StringCommand;
pub use tags::Tags;
pub use value::{Facts, Value};
pub use verb::Verb;

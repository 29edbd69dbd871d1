//! Commands that take several operations, on several keys.

mod derive;
mod sort;
mod sources;
mod take;

pub use derive::Derive;
pub(crate) use derive::Derived;
pub use sort::Sort;
pub(crate) use sources::Reads;
pub use take::Take;
pub(crate) use take::{Popping, Position, Reading, Taking};

//! Commands that take several operations, on several keys.

mod derive;
mod sort;
mod take;

pub use derive::Derive;
pub(crate) use derive::Derived;
pub use sort::Sort;
pub use take::Take;
pub(crate) use take::{Popping, Position, Reading, Taking};

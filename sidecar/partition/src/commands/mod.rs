//! What can be asked of a key or a partition, and what each command means, given the item that is there.

pub mod command;
pub mod effect;
pub mod filter;
pub mod operation;
pub mod options;
#[cfg(test)]
mod tests;
pub mod workspace;
pub mod write;

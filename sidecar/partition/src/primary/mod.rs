//! What only a primary does: it turns commands, loads, commits and evictions into entries of the log.

pub mod cleanup;
pub mod commits;
pub mod lessons;
pub mod loads;
pub mod locked;
pub mod moves;
pub mod program;
pub mod regions;
pub mod rows;
pub mod site;
pub mod writer;

//! What only a primary does: it turns commands, loads, commits and evictions into entries of the log.

pub mod cleanup;
pub mod commits;
pub mod loads;
pub mod locked;
pub mod moves;
pub mod program;
pub mod recent_loads;
pub mod regions;
pub mod rows;
pub mod write_context;
pub mod writer;

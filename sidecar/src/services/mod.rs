//! The tasks that work for the member: each has the [`crate::core::Core`], and what else it needs of the others.

pub mod answers;
pub mod broadcast;
pub mod control;
pub mod disk;
pub mod entries;
pub mod links;
pub mod memory_watch;
pub mod notes;
pub mod registry;
pub mod stores;
pub mod subscriptions;
pub mod vacancy;

//! The built programs on loopback, with real Redis clients, Postgres and signals.

mod command;
mod errors;
mod faults;
mod identity;
mod items;
mod memory;
mod plan;
mod redis;
mod stores;
mod story;

//! The built programs on loopback, with real Redis clients, Postgres and signals.

mod clients;
mod command;
mod differential;
mod errors;
mod events;
mod faults;
mod http;
mod identity;
mod items;
mod limits;
mod memory;
mod plan;
mod programs;
mod redis;
mod released;
mod stores;
mod story;
mod values;

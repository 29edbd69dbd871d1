//! The built programs on loopback, with real Redis clients, Postgres and signals.

mod balance;
mod clients;
mod command;
mod databases;
mod differential;
mod errors;
mod events;
mod faults;
mod http;
mod identity;
mod items;
mod keyspace;
mod limits;
mod login;
mod memory;
mod moves;
mod plan;
mod redis;
mod regions;
mod released;
mod settings;
mod stores;
mod story;
mod values;

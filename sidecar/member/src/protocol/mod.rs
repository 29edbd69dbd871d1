//! Logs, acknowledgements, leases and transfers. No command is known here by name.

mod answers;
pub mod backlog;
pub mod copies;
pub mod copy;
mod follower;
mod followers;
pub mod large_values;
pub mod ledger;
mod listeners;
pub mod network;
pub mod output;
pub mod participant;
mod peers;
pub mod pressures;
pub mod primary;
pub mod primary_context;
mod replies;
pub mod transfer;
mod waiters;
pub mod waiting;

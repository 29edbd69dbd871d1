//! Logs, acknowledgements, leases and transfers. No command is known here by name.

mod answers;
pub mod backlog;
pub mod copies;
pub mod copy;
mod follower;
mod followers;
pub mod freight;
pub mod lead;
pub mod ledger;
mod listeners;
pub mod output;
pub mod participant;
mod peers;
pub mod post;
pub mod pressures;
pub mod primary;
mod replies;
pub mod transfer;
mod waiters;
pub mod waiting;

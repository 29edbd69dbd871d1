//! Transactions that span partitions. `docs/transactions.md` has the protocol, and why it is safe.

pub mod coordinator;
pub mod locks;
pub mod participant;
mod parties;
pub mod recovery;

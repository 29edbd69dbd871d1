//! Those who drive a transaction across partitions: its coordinator, and in its absence the primaries. Each step is
//! an operation for `protocol/participant`. `docs/transactions.md` has the protocol, and why it is safe.

pub mod coordinator;
mod parties;
pub mod recovery;

//! The copy protocol of one member, as a state machine: `handle_*` takes input, [`Member::poll`] gives output, and
//! time is passed in. `docs/replication.md` describes the protocol and why it is safe.
#![forbid(unsafe_code)]

mod backfill;
mod config;
mod contacts;
mod figures;
mod holdings;
mod member;
mod memory;
mod message;
mod mover;
mod offload;
mod protocol;
mod routing;
mod stores;
mod transactions;
mod upkeep;

pub use config::Config;
pub use contacts::{Contact, Contacts};
pub use figures::Totals;
pub use member::{Member, Warming};
pub use message::{Answer, Body, Entry, Message, Missed, Outcome, Request, RequestId};
pub use protocol::output::{LoadTicket, Output};
pub use routing::view::{Local, View};
pub use stores::{Backlog, Retaken};
pub use transactions::coordinator::{CoordinatorIo, End, Name, Transaction, Watched, out_of_time};

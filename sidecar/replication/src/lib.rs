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
pub use larder_engine::is_beneath;
pub use larder_partition::{
    Among, Assurance, Atomic, COMMIT_BYTES, Command, Commit, Committed, Condition, Current, DiskTicket, Event, Fetched,
    Filter, Form, Interpreter, Items, MAX_PAGE, Now, Operation, Placed, Record, STALEST, Scan, Terms, Tier, WaitId,
    classic,
};
pub use larder_partition::{
    Limits,
    scan::{position_of, replayed},
    transactions::{Age, AttemptId},
};
pub use larder_values::{
    Content, ExpireIf, Expiry, Failure, HashCommand, Kind, Listed, MAX_KEY, MAX_VALUE, Reply, Select, Seq,
    SortedCommand, SortedIf, StringCommand, Tags, Ttl, Verb, fields, float, integer, pack,
};
pub use member::{Member, Warming};
pub use message::{Answer, Body, Entry, Message, Missed, Outcome, Request, RequestId};
pub use protocol::output::{LoadTicket, Output};
pub use routing::view::{Local, Put, View};
pub use stores::{Backlog, Retaken};
pub use transactions::coordinator::{End, Name, Reach, Transaction, Watched, out_of_time};

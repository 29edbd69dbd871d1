//! The copy protocol of one member, as a state machine: `handle_*` takes input, [`Member::poll`] gives output, and
//! time is passed in. `docs/replication.md` describes the protocol and why it is safe.
#![forbid(unsafe_code)]

mod command;
mod context;
mod copy;
mod figures;
mod hash;
mod item;
mod member;
mod message;
mod offload;
mod operation;
mod peers;
mod pressure;
mod router;
mod stores;
mod upkeep;
mod view;

pub use command::integer;
pub use context::{Config, Now, Output};
pub use figures::Totals;
pub use hash::{HashCommand, fields};
pub use item::{Content, Kind, Record, Tags};
pub use larder_engine::is_beneath;
pub use member::Member;
pub use message::{Body, Cause, Message, PROTOCOL, Request, RequestId, Seq};
pub use offload::DiskTicket;
pub use operation::{
    Command, Condition, ExpireIf, Expiry, Failure, Filter, Listed, MAX_KEY, MAX_PAGE, MAX_VALUE, Operation,
    POSITION_BITS, Reply, Scan, Ttl,
};
pub use stores::{Backlog, Commit, Committed, LoadTicket};
pub use view::View;

//! The copy protocol of one member, as a state machine: `handle_*` takes input, [`Member::poll`] gives output, and
//! time is passed in. `docs/replication.md` describes the protocol and why it is safe.
#![forbid(unsafe_code)]

mod alone;
mod codec;
mod command;
mod contacts;
mod context;
mod copy;
mod event;
mod figures;
mod hash;
mod inbox;
mod item;
mod listen;
mod member;
mod message;
mod near;
mod number;
mod offload;
mod operation;
mod peers;
mod preload;
mod pressure;
mod refusal;
mod reply;
mod router;
mod sorted;
mod stores;
mod string;
mod trust;
mod upkeep;
mod view;

pub use alone::Put;
pub use contacts::{Contact, Contacts};
pub use context::{Config, Interpreter, Now, Output};
pub use event::{Event, Verb};
pub use figures::Totals;
pub use hash::{HashCommand, fields, pack};
pub use item::{Content, Kind, Record, Tags};
pub use larder_engine::is_beneath;
pub use member::Member;
pub use message::{Body, Message, PROTOCOL, Request, RequestId, Seq};
pub use number::{float, integer};
pub use offload::DiskTicket;
pub use operation::{
    Atomic, Command, Condition, ExpireIf, Expiry, Filter, MAX_KEY, MAX_PAGE, MAX_VALUE, Operation, Scan,
};
pub use refusal::Refusal;
pub use reply::{Failure, Listed, Reply, Ttl};
pub use sorted::{Select, SortedCommand, SortedIf};
pub use stores::{Backlog, Commit, Committed, LoadTicket, Retaken};
pub use string::StringCommand;
pub use trust::{Assurance, STALEST};
pub use view::{Local, View};

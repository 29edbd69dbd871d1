//! What one copy of a partition holds, and what happens to it: commands run, entries are applied, and items expire,
//! are evicted, loaded, committed and offloaded. Nothing here knows a peer or a socket.
#![forbid(unsafe_code)]

mod change;
mod cleanup;
mod command;
mod commits;
mod contents;
mod disk;
mod event;
mod history;
mod item;
mod items;
mod lessons;
mod loads;
mod log;
mod operation;
mod program;
mod refusal;
mod room;
mod rows;
pub mod scan;
mod site;
mod staged;
mod tiers;
mod trust;
mod writer;

pub use change::{Change, Entry};
pub use command::{Need, Setting};
pub use commits::{COMMIT_BYTES, Commit, Commits, Committed, offloaded};
pub use contents::{Contents, charge};
pub use disk::{DiskJob, DiskTicket};
pub use event::Event;
pub use history::History;
pub use item::{Current, Record, Tier, fits, is_dirty};
pub use items::Items;
pub use loads::{Loaded, Source};
pub use log::Log;
pub use operation::{Atomic, Command, Condition, Filter, MAX_PAGE, Operation, Scan};
pub use program::{Interpreter, Missing, Ran, run_program};
pub use refusal::Refusal;
pub use room::{Limits, Now, Room};
pub use rows::HEEDED;
pub use site::{Scope, Shortage, Site};
pub use tiers::{Tiers, can_leave, rule};
pub use trust::{Assurance, STALEST};
pub use writer::Writer;

//! What one copy of a partition holds, and what happens to it: commands run, entries are applied, and items expire,
//! are evicted, loaded, committed and offloaded. Nothing here knows a peer or a socket.
#![forbid(unsafe_code)]

mod change;
mod cleanup;
mod command;
mod commits;
mod contents;
mod disk;
mod effect;
mod event;
mod history;
mod item;
mod items;
mod lessons;
mod loads;
mod loans;
mod log;
mod operation;
mod program;
mod refusal;
mod regions;
mod removals;
mod room;
mod rows;
pub mod scan;
mod site;
mod staged;
mod terms;
mod tiers;
pub mod transactions;
mod trust;
mod writer;

pub use change::{Change, Edit, Entry};
pub use command::Need;
pub use commits::{COMMIT_BYTES, Commit, Commits, Committed, offloaded};
pub use contents::{Contents, Usage, charge};
pub use disk::{DiskJob, DiskTicket};
pub use effect::Setting;
pub use event::Event;
pub use history::History;
pub use item::{Current, Record, Tier, Whole, classic, fits, is_dirty};
pub use items::Items;
pub use loads::{Loaded, Source};
pub use log::Log;
pub use operation::{Atomic, Command, Condition, Filter, MAX_PAGE, Operation, Placed, Scan};
pub use program::{Interpreter, MAX_PROGRAM_BYTES, Missing, Ran, is_unchanged, run_program};
pub use refusal::Refusal;
pub use regions::{drop_region, run_in_region};
pub use room::{Limits, Now, Room};
pub use rows::HEEDED;
pub use site::{Scope, Shortage, Site};
pub use terms::{Form, Terms, WaitId};
pub use tiers::{Tiers, can_leave, is_through, is_unstored, rule};
pub use trust::{Assurance, STALEST};
pub use writer::Writer;

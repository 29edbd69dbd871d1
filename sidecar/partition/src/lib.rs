//! What one copy of a partition holds, and what happens to it: commands run, entries are applied, and items expire,
//! are evicted, loaded, committed and offloaded. Nothing here knows a peer or a socket.
//!
//! `primary` builds on `held`, and that on `commands`.
#![forbid(unsafe_code)]

mod commands;
mod disk;
mod held;
mod item;
mod limits;
mod primary;
pub mod scan;
mod scope;
mod shared_budget;

pub use commands::{
    command::Need,
    effect::Setting,
    filter::{Among, Filter},
    operation::{Adoption, Atomic, Command, Condition, MAX_PAGE, OpenString, Operation, Placed, Scan},
    options::{Form, RequestOptions, WaitId},
};
pub use disk::{DiskJob, DiskTicket};
pub use held::{
    census::{Census, ItemCount},
    change::{Change, Edit, Entry},
    contents::{Contents, Usage},
    event::Event,
    eviction::{is_backed, is_evictable},
    history::History,
    items::Items,
    log::Log,
    tiers::{Tiers, awaits_store, can_leave, expires_in_store, holds_deadline, is_through, is_unstored, rule},
    trust::{Assurance, STALEST},
};
pub use item::{Current, Record, Tier, Whole, charge, classic, fits, is_dirty, is_unsaved};
pub use limits::{Limits, MAX_PROGRAM_BYTES};
pub use primary::{
    commits::{COMMIT_BYTES, Commit, Commits, Committed, offloaded},
    loads::{Fetched, Loaded, Source},
    program::{Interpreter, Missing, Ran, is_unchanged, run_program},
    regions::{drop_region, run_in_region},
    write_context::{Shortage, WriteContext},
    writer::Writer,
};
pub use scope::{Now, Scope};
pub use shared_budget::SharedBudget;

/// A partition's part in a move of keys. `docs/placement.md` has the steps.
pub mod moves {
    pub use crate::primary::moves::{Survey, Walk, adopt, export, outrank_adopted, sweep};
}

/// A partition's part in a transaction that spans several. `docs/transactions.md` has the protocol.
pub mod transactions {
    pub use crate::{
        commands::{
            operation::step::{Action, Age, AttemptId, Decider, Mode, Patience, Step, Then, Visit, Work},
            workspace::Workspace,
            write::{Amendment, Write},
        },
        held::intents::{Decision, Intent, Intents, Prepared},
        primary::locked::{adopt, amend, copy, run_locked},
    };
}

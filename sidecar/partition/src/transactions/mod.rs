//! A partition's part in a transaction that spans several. `docs/transactions.md` has the protocol.

mod intents;
mod locked;
mod step;
mod workspace;

pub use intents::{Decision, Intent, Intents, Prepared};
pub use locked::{adopt, amend, copy, run_locked};
pub use step::{Action, Age, AttemptId, Decider, Mode, Patience, Step, Then, Visit, Work};
pub use workspace::{Amendment, Workspace, Write};

//! Keeps the process under its container's limit.
//!
//! Items have a constant budget, and work never takes from it. Short work passes through pools of a fixed size, and
//! waits for its turn there. Work that is large, or that waits for a client, has [`WorkMemory`].

mod layout;
mod limit;
mod pool;
mod pools;
mod process;
mod reaper;
mod reply_room;
mod work;

pub use layout::{BLOCKED_CONNECTION, DANGER_PERCENT, SHORT_REPLY, SLOW_CLIENT};
pub use limit::LimitSource;
pub use pool::Share;
pub use pools::Memory;
pub use process::resident;
pub use reaper::start_reaper;
pub use reply_room::ReplyRoom;
pub use work::{Reservation, WorkMemory};

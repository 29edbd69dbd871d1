//! How the memory limit is divided.

use std::time::Duration;

/// Maps, links and the allocator's own needs.
const FIXED: usize = 8 << 20;
/// The program's resident code. A build for debugging has twice as much.
const RELEASE_CODE: usize = 16 << 20;
const CODE: usize = if cfg!(debug_assertions) { 2 * RELEASE_CODE } else { RELEASE_CODE };

/// What an open connection takes, what it takes besides while it is blocked, and what it may hold besides without asking
/// while it has commands under way.
pub const CONNECTION: usize = 4 << 10;
pub const BLOCKED_CONNECTION: usize = 6 << 10;
pub const BUSY_CONNECTION: usize = 32 << 10;
/// A reply of up to this many bytes needs no share of its own.
pub const SHORT_REPLY: usize = 16 << 10;
/// How long a client may take over sending a large request or reading a large reply, while others wait for the room.
pub const SLOW_CLIENT: Duration = Duration::from_secs(10);

/// With a resident size above this share of the limit, the sums have missed something.
pub const DANGER_PERCENT: usize = 94;

/// The bytes that items may take.
pub fn item_budget(limit: usize) -> usize {
    budget_beside(CODE, limit)
}

fn budget_beside(code: usize, limit: usize) -> usize {
    let for_work = (limit / 32).min(8 << 20);
    (limit / 100 * 78).saturating_sub(FIXED + code + for_work).max(limit / 8)
}

/// The bytes that are left for large and slow work, once items and all other work have `taken` theirs.
pub fn work_capacity(limit: usize, taken: usize) -> usize {
    (limit / 100 * 88).saturating_sub(FIXED + CODE + taken).max(limit / 32)
}

/// Whether further connections leave the process under [`DANGER_PERCENT`].
pub fn has_room_for_connections(limit: usize, taken: usize) -> bool {
    FIXED + CODE + taken < limit / 100 * DANGER_PERCENT
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_has_165_mebibytes_for_items_at_the_default_limit() {
        assert!(budget_beside(RELEASE_CODE, 256 << 20) >= 165 << 20);
    }

    #[test]
    fn work_may_borrow_what_items_leave() {
        let limit = 256 << 20;
        let when_full = work_capacity(limit, item_budget(limit));
        assert!(when_full >= limit / 8);
        assert_eq!(work_capacity(limit, 0), when_full + item_budget(limit));
    }
}

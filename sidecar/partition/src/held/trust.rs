//! Whether a cached row of a followed table may be served.
//!
//! One member listens to the table, and has every row that changes dropped. A *session* is a time in which it has
//! missed nothing. A row bears the session in which its load began, as its time of creation, and is served only while
//! the listener vouches for that same session. So a gap discredits every row at once, in every copy, with no walk.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use larder_placement::Time;

/// How long a row is served after the last moment at which it was known to be right.
pub const STALEST: Duration = Duration::from_millis(900);

/// The listener's word: every change of the session up to `as_of` has had its row dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assurance {
    /// When the session began, in Unix milliseconds. No two have the same.
    pub session: u64,
    pub as_of: Time,
}

/// One cache's, shared with readers that take no lock.
#[derive(Default)]
pub struct Trust {
    follows: AtomicBool,
    session: AtomicU64,
    until: AtomicU64,
}

impl Trust {
    pub fn set(&self, follows: bool, assurance: Option<Assurance>) {
        let session = assurance.map_or(self.session(), |assurance| assurance.session);
        if session != self.session() {
            self.until.store(0, SeqCst);
            self.session.store(session, SeqCst);
        }
        self.until.store(assurance.map_or(0, |assurance| (assurance.as_of + STALEST).0), SeqCst);
        self.follows.store(follows, SeqCst);
    }

    pub fn follows(&self) -> bool {
        self.follows.load(SeqCst)
    }

    /// The last that is known, or 0.
    pub fn session(&self) -> u64 {
        self.session.load(SeqCst)
    }

    /// Whether a row of that session must be loaded again.
    #[inline]
    pub fn doubts(&self, session: u64, now: Time) -> bool {
        // In this order, one session's time never covers an earlier session.
        self.follows() && (now.0 >= self.until.load(SeqCst) || session != self.session())
    }
}

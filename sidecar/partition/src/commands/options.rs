//! How a caller wants to be answered.

use larder_values::{Reply, Seq};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestOptions {
    /// The bytes that it has room for. In place of a longer reply it gets [`Reply::TooLong`].
    pub room: u32,
    pub form: Form,
    /// For a near cache: an item that is flat is wanted whole, in place of the reply.
    pub wants_item: bool,
    /// The blocked client that has been woken to do this.
    pub turn: Option<WaitId>,
    /// The key is in a region that a client has made, and the operation runs only if that exists.
    pub in_region: bool,
    /// A read goes straight to the primary. Only the caller's own router looks at this.
    #[serde(skip)]
    pub asks_primary: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Form {
    Whole,
    /// The reply to a read may be a [`Reply::Part`].
    Parts,
    /// The next part, of the value with that version.
    Resume(Seq, u64),
}

/// When a client began to wait, in Unix microseconds. No two of one member have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct WaitId(pub u64);

impl RequestOptions {
    pub const NONE: Self = Self {
        room: u32::MAX,
        form: Form::Whole,
        wants_item: false,
        turn: None,
        in_region: false,
        asks_primary: false,
    };

    #[inline]
    pub fn has_room_for(self, reply: &Reply) -> bool {
        reply.size() <= self.room as usize
    }

    /// The reply, or word that it is too long.
    #[inline]
    pub fn fit(self, reply: Reply) -> Reply {
        if self.has_room_for(&reply) { reply } else { Reply::TooLong(reply.size() as u64) }
    }
}

//! What waits for one subscriber.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use larder_replication::Event;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A subscriber that keeps up may always have this much waiting, whatever the others have.
const LITTLE: usize = 8 << 10;

pub enum Notice {
    Message {
        pattern: Option<Bytes>,
        channel: Bytes,
        payload: Bytes,
    },
    OfShard {
        channel: Bytes,
        payload: Bytes,
    },
    Event(Event),
    /// The client is to drop these keys from its own cache, or with `None` all.
    Invalidate(Option<Vec<Bytes>>),
    /// The client that its invalidations went to has gone.
    BrokenRedirect(usize),
    /// A position that a watch can be taken up again from.
    Checkpoint(Bytes),
    /// Some were missed.
    Gap,
}

impl Notice {
    fn size(&self) -> usize {
        match self {
            Self::Message { channel, payload, .. } | Self::OfShard { channel, payload } => {
                size_of::<Self>() + channel.len() + payload.len()
            }
            Self::Event(event) => event.size(),
            Self::Invalidate(keys) => {
                size_of::<Self>() + keys.iter().flatten().map(|key| size_of::<Bytes>() + key.len()).sum::<usize>()
            }
            Self::BrokenRedirect(_) => size_of::<Self>(),
            Self::Checkpoint(position) => size_of::<Self>() + position.len(),
            Self::Gap => 0,
        }
    }
}

pub struct Inbox {
    /// With the sum of their sizes.
    notices: Mutex<(VecDeque<Notice>, usize)>,
    filled: Notify,
    /// The bytes in all inboxes, and the most that there may be.
    all: Arc<AtomicUsize>,
    limit: usize,
}

impl Inbox {
    pub(super) fn new(all: Arc<AtomicUsize>, limit: usize) -> Arc<Self> {
        Arc::new(Self { notices: Mutex::default(), filled: Notify::new(), all, limit })
    }

    /// With no room, all that waits gives way to a gap.
    pub fn push(&self, notice: Notice) {
        let (notices, bytes) = &mut *self.notices.lock();
        if *bytes > LITTLE && self.all.load(Relaxed) > self.limit {
            self.all.fetch_sub(std::mem::take(bytes), Relaxed);
            *notices = [Notice::Gap].into();
        }
        if !matches!((&notice, notices.back()), (Notice::Gap, Some(Notice::Gap))) {
            *bytes += notice.size();
            self.all.fetch_add(notice.size(), Relaxed);
            notices.push_back(notice);
        }
        self.filled.notify_one();
    }

    pub fn pop(&self) -> Option<Notice> {
        let (notices, bytes) = &mut *self.notices.lock();
        let notice = notices.pop_front()?;
        *bytes -= notice.size();
        self.all.fetch_sub(notice.size(), Relaxed);
        if notices.is_empty() {
            notices.shrink_to(16);
        }
        Some(notice)
    }

    /// Returns when there may be something to pop.
    pub async fn filled(&self) {
        self.filled.notified().await;
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.all.fetch_sub(self.notices.get_mut().1, Relaxed);
    }
}

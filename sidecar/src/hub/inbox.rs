//! What waits for one subscriber.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use larder_partition::Event;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::memory::{Reservation, WorkMemory};

/// A subscriber may always be this far behind, and never further than the second, which is Redis's limit too.
const LEAST_BACKLOG: usize = 8 << 10;
const MAX_BACKLOG: usize = 32 << 20;
/// A backlog above this gives way to other work that needs the memory.
const LARGE_BACKLOG: usize = MAX_BACKLOG / 2;

/// A published message. All its subscribers share it, and its memory is counted once.
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
    memory: Reservation,
}

pub enum Notice {
    Message {
        pattern: Option<Bytes>,
        message: Arc<Message>,
    },
    OfShard(Arc<Message>),
    Event(Event),
    /// The client is to drop these keys from its own cache, or with `None` all.
    Invalidate(Option<Vec<Bytes>>),
    /// The client that its invalidations went to has gone.
    BrokenRedirect(usize),
    /// A position that a watch can be taken up again from.
    Checkpoint(Bytes),
    /// Some notices were missed.
    Gap,
}

impl Notice {
    /// The bytes that only this notice takes. A queue may have room for twice its length.
    fn own_bytes(&self) -> usize {
        let beside = match self {
            Self::Event(event) => event.size(),
            Self::Invalidate(keys) => keys.iter().flatten().map(|key| size_of::<Bytes>() + key.len()).sum(),
            Self::Checkpoint(position) => position.len(),
            Self::Message { .. } | Self::OfShard(_) | Self::BrokenRedirect(_) | Self::Gap => 0,
        };
        2 * size_of::<Self>() + beside
    }

    /// The bytes that it shares with the notices of other subscribers.
    pub fn shared_bytes(&self) -> usize {
        match self {
            Self::Message { message, .. } | Self::OfShard(message) => message.memory.bytes(),
            _ => 0,
        }
    }
}

/// What all of a member's inboxes share.
pub(super) struct Inboxes {
    memory: Arc<WorkMemory>,
    /// The sum of their backlogs, and how many of them have one.
    backlogs: AtomicUsize,
    behind: AtomicUsize,
}

impl Inboxes {
    pub fn new(memory: Arc<WorkMemory>) -> Self {
        Self { memory, backlogs: 0.into(), behind: 0.into() }
    }

    pub fn message(&self, channel: &Bytes, payload: &Bytes) -> Arc<Message> {
        let mut memory = self.memory.reservation();
        memory.force_resize(size_of::<Message>() + channel.len() + payload.len());
        Arc::new(Message { channel: channel.clone(), payload: payload.clone(), memory })
    }

    /// When memory runs out, the subscribers that are furthest behind lose their backlogs.
    fn allows(&self, backlog: usize) -> bool {
        if backlog <= LEAST_BACKLOG {
            return true;
        }
        let is_in_the_way = self.memory.is_overdrawn() || (backlog > LARGE_BACKLOG && self.memory.is_short());
        let mean = self.backlogs.load(Relaxed) / self.behind.load(Relaxed).max(1);
        backlog <= MAX_BACKLOG && (!is_in_the_way || backlog < mean)
    }
}

struct Queue {
    notices: VecDeque<Notice>,
    /// The bytes of the notices, with those that they share.
    backlog: usize,
    memory: Reservation,
}

pub struct Inbox {
    queue: Mutex<Queue>,
    filled: Notify,
    all: Arc<Inboxes>,
}

impl Inbox {
    pub(super) fn new(all: Arc<Inboxes>) -> Arc<Self> {
        let queue = Queue { notices: VecDeque::new(), backlog: 0, memory: all.memory.reservation() };
        Arc::new(Self { queue: Mutex::new(queue), filled: Notify::new(), all })
    }

    /// With no room, all that waits gives way to a gap.
    pub fn push(&self, notice: Notice) {
        let mut queue = self.queue.lock();
        if !self.all.allows(queue.backlog) {
            self.clear_queue(&mut queue);
            self.push_to(&mut queue, Notice::Gap);
        }
        if !matches!((&notice, queue.notices.back()), (Notice::Gap, Some(Notice::Gap))) {
            self.push_to(&mut queue, notice);
        }
        self.filled.notify_one();
    }

    fn push_to(&self, queue: &mut Queue, notice: Notice) {
        if queue.notices.is_empty() {
            self.all.behind.fetch_add(1, Relaxed);
        }
        let bytes = notice.own_bytes() + notice.shared_bytes();
        queue.backlog += bytes;
        self.all.backlogs.fetch_add(bytes, Relaxed);
        queue.memory.force_resize(queue.memory.bytes() + notice.own_bytes());
        queue.notices.push_back(notice);
    }

    pub fn pop(&self) -> Option<Notice> {
        self.pop_from(&mut self.queue.lock())
    }

    fn pop_from(&self, queue: &mut Queue) -> Option<Notice> {
        let notice = queue.notices.pop_front()?;
        let bytes = notice.own_bytes() + notice.shared_bytes();
        queue.backlog -= bytes;
        self.all.backlogs.fetch_sub(bytes, Relaxed);
        queue.memory.force_resize(queue.memory.bytes() - notice.own_bytes());
        if queue.notices.is_empty() {
            self.all.behind.fetch_sub(1, Relaxed);
            queue.notices.shrink_to(16);
        }
        Some(notice)
    }

    pub fn clear(&self) {
        self.clear_queue(&mut self.queue.lock());
    }

    fn clear_queue(&self, queue: &mut Queue) {
        while self.pop_from(queue).is_some() {}
    }

    /// The bytes that wait.
    pub fn backlog(&self) -> usize {
        self.queue.lock().backlog
    }

    /// Returns when there may be something to pop.
    pub async fn filled(&self) {
        self.filled.notified().await;
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: usize = 100_000;

    fn inboxes(capacity: usize) -> Arc<Inboxes> {
        let memory = Arc::new(WorkMemory::new(0));
        memory.set_capacity(capacity);
        Arc::new(Inboxes::new(memory))
    }

    fn publish(all: &Inboxes, to: &[Arc<Inbox>]) {
        let message = all.message(&"news".into(), &vec![0; MESSAGE].into());
        for inbox in to {
            inbox.push(Notice::OfShard(message.clone()));
        }
    }

    #[test]
    fn a_message_to_many_is_counted_once() {
        let all = inboxes(10 * MESSAGE);
        let subscribers = Vec::from_iter((0..100).map(|_| Inbox::new(all.clone())));
        publish(&all, &subscribers);
        assert!((MESSAGE..2 * MESSAGE).contains(&all.memory.used()));
        drop(subscribers);
        assert_eq!(all.memory.used(), 0);
    }

    #[test]
    fn only_the_subscriber_that_is_behind_gets_a_gap() {
        let all = inboxes(10 * MESSAGE);
        let [quick, slow] = [Inbox::new(all.clone()), Inbox::new(all.clone())];
        publish(&all, &[quick.clone(), slow.clone()]);
        for _ in 0..20 {
            publish(&all, &[quick.clone(), slow.clone()]);
            assert!(matches!(quick.pop(), Some(Notice::OfShard(_))));
            assert!(all.memory.used() < 12 * MESSAGE);
        }
        assert!(matches!(slow.pop(), Some(Notice::Gap)));
    }
}

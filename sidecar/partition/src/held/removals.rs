//! Lets `WATCH` notice that an absent key came and went, when there is no version left to tell by.

use std::collections::VecDeque;

use larder_values::Seq;

/// The most keys that one partition keeps an eye on, and for how many milliseconds.
const MAX_WATCHED: usize = 256;
const KEEP: u64 = 600_000;

/// In place of a version: the key was absent at the position in the bits below this one.
const ABSENT: u64 = 1 << 63;

struct Watched {
    hash: u64,
    since: Seq,
    removed_at: Seq,
    asked_at: u64,
}

pub struct Removals {
    /// The last entry that removes any key. It is all that there is to go by for a key that is not in `watched`.
    last: Seq,
    watched: VecDeque<Watched>,
}

/// The position in what [`Removals::watch`] gave.
pub fn absent_at(mark: Seq) -> Option<Seq> {
    (mark.0 & ABSENT != 0).then_some(Seq(mark.0 & !ABSENT))
}

impl Removals {
    pub fn after(start: Seq) -> Self {
        Self { last: start, watched: VecDeque::new() }
    }

    #[inline]
    pub fn note(&mut self, hash: impl FnOnce() -> u64, position: Seq) {
        self.last = position;
        if !self.watched.is_empty() {
            let hash = hash();
            for it in self.watched.iter_mut().filter(|it| it.hash == hash) {
                it.removed_at = position;
            }
        }
    }

    /// The key is absent at `position`. Returns what to compare in place of its version.
    pub fn watch(&mut self, hash: u64, position: Seq, now: u64) -> Seq {
        let known = self.watched.iter().position(|it| it.hash == hash).and_then(|at| self.watched.remove(at));
        let (since, removed_at) = known.map_or((position, position), |it| (it.since, it.removed_at));
        self.watched.push_front(Watched { hash, since, removed_at, asked_at: now });
        self.watched.truncate(MAX_WATCHED);
        Seq(position.0 | ABSENT)
    }

    /// Whether the key may have been removed after `position`.
    pub fn any_after(&self, hash: u64, position: Seq) -> bool {
        let watched = self.watched.iter().find(|it| it.hash == hash && it.since <= position);
        watched.map_or(self.last, |it| it.removed_at) > position
    }

    pub fn bytes(&self) -> usize {
        self.watched.capacity() * size_of::<Watched>()
    }

    pub fn tidy(&mut self, now: u64) {
        while self.watched.pop_back_if(|it| it.asked_at + KEEP < now).is_some() {}
        self.watched.shrink_to(2 * self.watched.len());
    }
}

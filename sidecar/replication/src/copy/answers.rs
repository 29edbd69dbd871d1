//! The replies to applied writes, kept for as long as their sender might ask again.

use std::collections::VecDeque;

use larder_placement::MemberId;
use rustc_hash::FxHashMap;

use crate::{Reply, RequestId, message::Answer};

#[derive(Default)]
pub(crate) struct Answers(FxHashMap<MemberId, VecDeque<Answer>>);

impl Answers {
    pub fn extend(&mut self, answers: impl IntoIterator<Item = Answer>) {
        for answer in answers {
            let kept = self.0.entry(answer.origin).or_default();
            while kept.pop_front_if(|old| old.id < answer.floor).is_some() {}
            kept.push_back(answer);
        }
    }

    pub fn find(&self, origin: MemberId, id: RequestId) -> Option<&Reply> {
        self.0.get(&origin)?.iter().find(|answer| answer.id == id).map(|answer| &answer.reply)
    }

    pub fn all(&self) -> Vec<Answer> {
        self.0.values().flatten().cloned().collect()
    }

    pub fn origins(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.0.keys().copied()
    }

    /// Keeps the answers at or above each origin's floor.
    pub fn sweep(&mut self, floor: impl Fn(MemberId) -> RequestId) {
        self.0.retain(|&origin, kept| {
            let floor = floor(origin);
            kept.retain(|answer| answer.id >= floor);
            !kept.is_empty()
        });
    }
}

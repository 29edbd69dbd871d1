//! The replies to applied writes, kept for as long as their sender might ask again.

use larder_placement::MemberId;
use larder_values::Reply;
use smallvec::SmallVec;

use crate::message::{Answer, RequestId};

/// A list of this many answers or more is tidied only when it has doubled.
const FEW: usize = 8;

/// One list for all senders, since a partition seldom has more than a few writes under way.
#[derive(Default)]
pub struct Answers {
    kept: Vec<Answer>,
    left: usize,
}

impl Answers {
    pub fn extend(&mut self, answers: impl IntoIterator<Item = Answer>) {
        for answer in answers {
            if self.kept.len() < FEW {
                self.kept.retain(|old| old.origin != answer.origin || old.id >= answer.floor);
            } else if self.kept.len() >= 2 * self.left {
                self.drop_superseded();
            }
            self.kept.push(answer);
        }
    }

    /// Each answer says which earlier ones its sender has had.
    fn drop_superseded(&mut self) {
        let mut floors = SmallVec::<[(MemberId, RequestId); 8]>::new();
        for answer in self.kept.iter().rev() {
            if floors.iter().all(|&(origin, _)| origin != answer.origin) {
                floors.push((answer.origin, answer.floor));
            }
        }
        self.kept.retain(|answer| !floors.iter().any(|&(origin, floor)| origin == answer.origin && answer.id < floor));
        self.left = self.kept.len();
    }

    pub fn find(&self, origin: MemberId, id: RequestId) -> Option<&Reply> {
        self.kept.iter().find(|answer| (answer.origin, answer.id) == (origin, id)).map(|answer| &answer.reply)
    }

    pub fn all(&self) -> &[Answer] {
        &self.kept
    }

    pub fn bytes(&self) -> usize {
        self.kept.iter().map(|answer| answer.reply.size()).sum()
    }

    /// Keeps the answers at or above each origin's floor.
    pub fn sweep(&mut self, floor: impl Fn(MemberId) -> RequestId) {
        self.kept.retain(|answer| answer.id >= floor(answer.origin));
        self.kept.shrink_to(2 * self.kept.len());
        self.left = self.kept.len();
    }
}

//! Protocol 1 has no place in a snapshot for what a store has refused, so that travels as the answer to no one.

use larder_partition::Refusal;
use larder_placement::MemberId;

use crate::message::{Answer, RequestId};

const NO_ONE: MemberId = MemberId(0);

pub fn as_answer(refusal: &Refusal) -> Answer {
    Answer { origin: NO_ONE, id: RequestId(0), floor: RequestId(0), reply: refusal.to_reply(), is_withheld: false }
}

pub fn take_from(answers: &mut Vec<Answer>) -> Option<Box<Refusal>> {
    let carriers = answers.extract_if(.., |answer| answer.origin == NO_ONE);
    carriers.filter_map(|answer| Refusal::of_reply(&answer.reply)).last().map(Box::new)
}

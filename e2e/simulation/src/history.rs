//! Checks that what clients saw of one key is linearizable.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use porcupine_rs::{CheckResult, Model, Operation};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call {
    Get,
    Set(i64),
    SetIfAbsent(i64),
    Increment,
    /// Of a new element to a set, whose size is the value. The reply does not give that.
    Add,
    Delete,
    /// Not a client's doing: every copy was lost.
    Loss,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seen {
    Value(Option<i64>),
    Flag(bool),
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub call: Call,
    pub began: u64,
    /// When it was answered, and how. `None` if it failed or its client died: it may take effect at any later time.
    pub ended: Option<(u64, Seen)>,
}

/// Stands for every written value that no one saw, even with increments added. Such values are all alike.
const UNSEEN: i64 = i64::MIN;
/// The calls of which many are equal.
const ALIKE: [Call; 5] = [Call::Increment, Call::Add, Call::Delete, Call::Set(UNSEEN), Call::SetIfAbsent(UNSEEN)];
const QUICK: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Register;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    value: Option<i64>,
    /// How many unanswered calls of each kind have taken effect.
    unanswered: [usize; ALIKE.len()],
    over: bool,
}

/// Each unanswered call doubles the search, so two rules cut out orders that could show nothing new: such a call
/// happens before the end only if it changes the value, and equal ones happen in the order in which they were made.
#[derive(Clone, Copy, Debug)]
enum Step {
    Answered(Call, Seen),
    /// With how many like it were made earlier.
    Unanswered(Call, usize),
    End,
}

impl Call {
    fn on(self, value: Option<i64>) -> (Seen, Option<i64>) {
        let sum = Some(value.unwrap_or(0) + 1);
        match self {
            Self::Get => (Seen::Value(value), value),
            Self::Set(new) => (Seen::Flag(true), Some(new)),
            Self::SetIfAbsent(new) => (Seen::Flag(value.is_none()), value.or(Some(new))),
            Self::Increment => (Seen::Value(sum), sum),
            Self::Add => (Seen::Flag(true), sum),
            Self::Delete => (Seen::Flag(value.is_some()), None),
            Self::Loss => (Seen::Flag(true), None),
        }
    }

    fn kind(self) -> Option<usize> {
        ALIKE.iter().position(|&call| call == self)
    }
}

impl Model for Register {
    type State = State;
    type Op = Step;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(&state: &State, step: &Step) -> (bool, State) {
        match *step {
            Step::Answered(call, seen) => {
                let (expected, value) = call.on(state.value);
                (seen == expected, State { value, ..state })
            }
            Step::Unanswered(..) if state.over => (true, state),
            Step::Unanswered(call, earlier) => {
                let mut next = State { value: call.on(state.value).1, ..state };
                call.kind().inspect(|&kind| next.unanswered[kind] += 1);
                (next.value != state.value && call.kind().is_none_or(|kind| state.unanswered[kind] == earlier), next)
            }
            Step::End => (true, State { over: true, ..state }),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    Violation,
    /// The search did not end within a minute.
    Undecided,
}

/// In the order in which they began, without the reads that prove nothing: those that were not answered, and those
/// that span another read of the same value, beside which they can always be placed.
fn telling(events: &[Event]) -> Vec<&Event> {
    let mut events: Vec<&Event> = events.iter().collect();
    events.sort_by_key(|event| std::cmp::Reverse(event.began));
    let mut soonest_end = BTreeMap::new();
    events.retain(|event| match (event.call, event.ended) {
        (Call::Get, Some((at, Seen::Value(value)))) => {
            let soonest = soonest_end.entry(value).or_insert(u64::MAX);
            at < std::mem::replace(soonest, at.min(*soonest))
        }
        (call, ended) => call != Call::Get || ended.is_some(),
    });
    events.reverse();
    events
}

pub fn check(events: &[Event]) -> Verdict {
    let first = search(events, QUICK);
    if first != Verdict::Undecided {
        return first;
    }
    // An unanswered call may never have happened, and mostly none or one did. Those searches are much shorter.
    let unanswered =
        (0..events.len()).filter(|&index| events[index].ended.is_none() && events[index].call != Call::Get);
    let explains = |kept: Option<usize>| {
        let fewer = events.iter().enumerate().filter(|&(index, event)| event.ended.is_some() || Some(index) == kept);
        search(&fewer.map(|(_, &event)| event).collect::<Vec<_>>(), QUICK) == Verdict::Linearizable
    };
    if [None].into_iter().chain(unanswered.map(Some)).any(explains) {
        Verdict::Linearizable
    } else {
        search(events, 30 * QUICK)
    }
}

fn search(events: &[Event], limit: Duration) -> Verdict {
    let operation = |call_time, return_time, op| Operation::<Register> {
        client_id: None,
        call_time,
        return_time,
        op,
        metadata: None,
    };
    let events = telling(events);
    let mut operations = vec![operation(i64::MAX - 2, i64::MAX - 1, Step::End)];
    let mut unanswered = [0; ALIKE.len()];
    let increments = events.iter().filter(|event| matches!(event.call, Call::Increment | Call::Add)).count() as i64;
    let value = |event: &&Event| if let Some((_, Seen::Value(value))) = event.ended { value } else { None };
    let seen: BTreeSet<i64> = events.iter().filter_map(value).collect();
    let as_seen = |value: i64| if seen.range(value..=value + increments).next().is_some() { value } else { UNSEEN };
    for &Event { call, began, ended } in events {
        let call = match call {
            Call::Set(value) => Call::Set(as_seen(value)),
            Call::SetIfAbsent(value) => Call::SetIfAbsent(as_seen(value)),
            other => other,
        };
        operations.push(if let Some((at, seen)) = ended {
            operation(began as i64, at as i64, Step::Answered(call, seen))
        } else {
            let earlier = call.kind().map_or(0, |kind| unanswered[kind]);
            call.kind().inspect(|&kind| unanswered[kind] += 1);
            operation(began as i64, i64::MAX, Step::Unanswered(call, earlier))
        });
    }
    match porcupine_rs::check_operations_timeout(&operations, limit) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Illegal => Verdict::Violation,
        CheckResult::Unknown => Verdict::Undecided,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_may_miss_a_write_only_until_that_is_acknowledged() {
        let write = Event { call: Call::Set(1), began: 0, ended: Some((10, Seen::Flag(true))) };
        let miss = |began| Event { call: Call::Get, began, ended: Some((20, Seen::Value(None))) };
        assert_eq!(check(&[write, miss(5)]), Verdict::Linearizable);
        assert_eq!(check(&[write, miss(11)]), Verdict::Violation);
        assert_eq!(check(&[Event { ended: None, ..write }, miss(11)]), Verdict::Linearizable);
    }

    #[test]
    fn an_addition_to_a_set_that_was_applied_twice_is_caught() {
        let add = |is_new| Event { call: Call::Add, began: 0, ended: Some((10, Seen::Flag(is_new))) };
        let count = |value| Event { call: Call::Get, began: 11, ended: Some((20, Seen::Value(value))) };
        assert_eq!(check(&[add(true), count(Some(1))]), Verdict::Linearizable);
        assert_eq!(check(&[add(true), count(None)]), Verdict::Violation);
        assert_eq!(check(&[add(false), count(Some(1))]), Verdict::Violation);
        assert_eq!(check(&[add(true), add(false), count(Some(1))]), Verdict::Violation);
    }

    #[test]
    fn an_increment_must_give_its_sum() {
        let increment = |seen| Event { call: Call::Increment, began: 0, ended: Some((10, seen)) };
        assert_eq!(check(&[increment(Seen::Value(Some(1)))]), Verdict::Linearizable);
        assert_eq!(check(&[increment(Seen::Flag(true))]), Verdict::Violation);
    }
}

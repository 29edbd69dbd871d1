//! New commands in a cluster that still speaks protocol 1. A read fetches the item and runs here. A write is refused.

use larder_partition::{Command, Current, Limits, Operation, Placed, Setting, Terms, classic};
use larder_values::{Failure, Reply};
use rustc_hash::FxHashMap;

use crate::message::RequestId;

/// What to send in place of an operation that is not classic.
pub fn of(Operation { key, command }: &Operation, terms: Terms, limits: &Limits) -> Result<Operation, Failure> {
    let command = match command {
        _ if terms.in_region => return Err(Failure::NoRegion),
        _ if command.is_read() && !command.needs_primary() => Command::Dump,
        Command::Place(placed) => {
            let Placed { value, head: Some(head), condition, verb } = &**placed else {
                return Err(Failure::OldSidecars);
            };
            Command::Restore(Box::new(classic(head, value.as_ref(), limits.value)?), *condition, verb.classic(false))
        }
        _ => return Err(Failure::OldSidecars),
    };
    Ok(Operation { key: key.clone(), command })
}

/// The reads whose items are being fetched.
#[derive(Default)]
pub struct StandIns(FxHashMap<RequestId, Operation>);

impl StandIns {
    pub fn insert(&mut self, id: RequestId, read: Operation) {
        self.0.insert(id, read);
    }

    #[inline]
    pub fn pass(&mut self, id: RequestId, reply: Reply, now: u64, limits: &Limits) -> Reply {
        match ((!self.0.is_empty()).then(|| self.0.remove(&id)).flatten(), reply) {
            (Some(Operation { key, command }), Reply::Item(item)) => {
                let current = item.as_ref().map(|item| Current::of_content(&item.0, item.1));
                command.run(current, Setting::of_read(&key, now, limits, Terms::NONE)).0
            }
            (_, reply) => reply,
        }
    }
}

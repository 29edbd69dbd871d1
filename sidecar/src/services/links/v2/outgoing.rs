//! From protocol 3 to protocol 2.

use std::collections::BTreeSet;

use larder_member::{Answer, Body, Message, Outcome, Request, RequestId};
use larder_partition::{Among, Command, Filter};
use larder_placement::Shard;
use larder_values::{Refusal, Reply};

use super::forms::{CHANGED_ROW, HEEDED, MARKERS, NO_ONE, REFUSAL_FORMAT, UNSTORED, each_answer};

/// Tells the primary that the sender can run the program as a transaction.
const MAY_LEAVE: u8 = 1;

fn as_value(refusal: &Refusal) -> Reply {
    Reply::Value(postcard::to_extend(refusal, vec![REFUSAL_FORMAT]).ok().map(Into::into))
}

fn rewrite_reply(reply: &mut Reply) {
    match reply {
        Reply::Heeded => *reply = HEEDED,
        Reply::Refused(refusal) => *reply = as_value(refusal),
        _ => {}
    }
}

pub fn rewrite(flushes: &mut BTreeSet<(Shard, RequestId)>, mut batch: &[u8]) -> postcard::Result<Vec<u8>> {
    let mut rewritten = Vec::with_capacity(batch.len());
    while !batch.is_empty() {
        let (mut message, rest) = Message::decode(batch)?;
        batch = rest;
        each_answer(&mut message, |answer| rewrite_reply(&mut answer.reply))?;
        match &mut message {
            Message::Response { outcome: Outcome::Reply(reply), .. } => rewrite_reply(reply),
            Message::Partition { shard, body: Body::Request(request) | Body::RequestOn(request, _), .. } => {
                rewrite_request(flushes, *shard, request);
            }
            Message::Partition { body: Body::Snapshot { done, refusal, .. }, .. } => {
                if let Some(refusal) = refusal.take() {
                    let reply = as_value(&refusal);
                    let id = RequestId::default();
                    done.push(Answer { origin: NO_ONE, id, floor: id, reply, is_withheld: false });
                }
            }
            _ => {}
        }
        message.encode(&mut rewritten);
        if matches!(message, Message::Partition { body: Body::Snapshot { .. }, .. }) {
            // Protocol 2 lacks the last field, which is now `None`: one byte.
            rewritten.pop();
        }
    }
    Ok(rewritten)
}

fn rewrite_request(flushes: &mut BTreeSet<(Shard, RequestId)>, shard: Shard, request: &mut Request) {
    let command = &mut request.operation.command;
    match command {
        Command::RowChanged => *command = Command::Clear(Box::new(Filter::of_region(CHANGED_ROW.into()))),
        Command::Scan(scan) => match scan.filter.among {
            Among::Unstored => scan.filter.among = Among::Region(UNSTORED.into()),
            Among::Markers => scan.filter.among = Among::Region(MARKERS.into()),
            Among::All | Among::Region(_) | Among::BuiltIn(_) | Among::UnstoredBuiltIn(_) => {}
        },
        Command::Atomic(atomic) => atomic.program = [&atomic.program[..], &[MAY_LEAVE]].concat().into(),
        Command::Flush(_) => {
            // The sender has given up on what is below its floor, so the set is no larger than its own queues.
            let given_up = (shard, RequestId::default())..(shard, request.floor);
            flushes.extract_if(given_up, |_| true).for_each(drop);
            flushes.insert((shard, request.id));
        }
        _ => {}
    }
}

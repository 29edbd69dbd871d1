//! From protocol 2 to protocol 3.

use std::collections::BTreeSet;

use larder_member::{Answer, Body, Message, Outcome, RequestId};
use larder_partition::{Among, Command};
use larder_placement::{Epoch, Shard};
use larder_values::{Refusal, Reply, Seq};
use serde::Deserialize;

use super::forms::{CHANGED_ROW, HEEDED, MARKERS, NO_ONE, REFUSAL_FORMAT, UNSTORED, each_answer};

/// The positions of `Message::Partition` and of `Body::Snapshot` among their variants.
const PARTITION: u8 = 4;
const SNAPSHOT: u32 = 4;

/// What follows the first byte of a `Message::Partition`.
#[derive(Deserialize)]
struct Head {
    shard: Shard,
    epoch: Epoch,
    body: u32,
}

#[derive(Deserialize)]
struct Snapshot {
    attempt: u64,
    start: Seq,
    done: Vec<Answer>,
    last_event: Seq,
}

fn refusal_in(reply: &Reply) -> Option<Box<Refusal>> {
    let Reply::Value(Some(bytes)) = reply else { return None };
    postcard::from_bytes(bytes.strip_prefix(&[REFUSAL_FORMAT])?).ok()
}

/// As [`Message::decode`], which cannot read the one message whose fields differ.
fn decode(bytes: &[u8]) -> postcard::Result<(Message, &[u8])> {
    if let Some(rest) = bytes.strip_prefix(&[PARTITION])
        && let (Head { shard, epoch, body: SNAPSHOT }, rest) = postcard::take_from_bytes(rest)?
    {
        let (Snapshot { attempt, start, mut done, last_event }, rest) = postcard::take_from_bytes(rest)?;
        let refusal = done.pop_if(|answer| answer.origin == NO_ONE).and_then(|answer| refusal_in(&answer.reply));
        let body = Body::Snapshot { attempt, start, done, last_event, refusal };
        return Ok((Message::Partition { shard, epoch, body }, rest));
    }
    Message::decode(bytes)
}

/// The byte after a program needs no rewriting, since the interpreter reads no further than the program.
fn rewrite_command(command: &mut Command) {
    match command {
        Command::Clear(filter) if filter.region() == Some(CHANGED_ROW) => *command = Command::RowChanged,
        Command::Scan(scan) => match scan.filter.region() {
            Some(UNSTORED) => scan.filter.among = Among::Unstored,
            Some(MARKERS) => scan.filter.among = Among::Markers,
            _ => {}
        },
        _ => {}
    }
}

pub fn rewrite(flushes: &BTreeSet<(Shard, RequestId)>, mut batch: &[u8]) -> postcard::Result<Vec<u8>> {
    let mut rewritten = Vec::with_capacity(batch.len());
    while !batch.is_empty() {
        let (mut message, rest) = decode(batch)?;
        batch = rest;
        each_answer(&mut message, |answer| {
            if answer.reply == HEEDED {
                answer.reply = Reply::Heeded;
            }
        })?;
        match &mut message {
            // The peer has left out the fields that it does not know. The operator sends the whole map.
            Message::Map(_) => continue,
            Message::Partition { body: Body::Request(request) | Body::RequestOn(request, _), .. } => {
                rewrite_command(&mut request.operation.command);
            }
            Message::Response { shard, id, outcome: Outcome::Reply(reply), .. } if flushes.contains(&(*shard, *id)) => {
                if let Some(refusal) = refusal_in(reply) {
                    *reply = Reply::Refused(refusal);
                }
            }
            _ => {}
        }
        message.encode(&mut rewritten);
    }
    Ok(rewritten)
}

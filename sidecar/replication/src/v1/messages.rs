//! Messages as a sidecar of protocol 1 can read them.
//!
//! Such a sidecar holds copies only while the log has nothing that it could not apply, and it asks only what it knows.
//! What is left is to put new errors and events in old words, and to keep new kinds of value out of its replies.

use larder_partition::Change;
use larder_values::{Failure, MAX_VALUE, Reply};

use crate::message::{Body, Entry, Events, Message, Outcome};

fn reword(reply: &mut Reply) {
    let refusal = Failure::OldSidecars;
    let failure = match reply {
        Reply::Failed(Failure::Worded(text)) => {
            return *reply = Reply::Failed(Failure::Program(text.strip_prefix("ERR ").unwrap_or(text).into()));
        }
        Reply::Failed(new @ (Failure::Overgrown { .. } | Failure::ReplyTooLong(_) | Failure::OldSidecars)) => &*new,
        Reply::Kind(Some(kind)) if !kind.is_classic() => &refusal,
        Reply::Item(Some(item)) if !item.0.is_classic() => &refusal,
        Reply::Page { keys, .. } => return keys.retain(|listed| listed.kind.is_classic()),
        Reply::Tokens(_) | Reply::Part(_) | Reply::Whole(_) | Reply::Facts(_) | Reply::TooLong(_) | Reply::Many(_) => {
            &refusal
        }
        Reply::Failed(Failure::Contended(_) | Failure::Unlocked | Failure::PastLimit(_)) => &refusal,
        _ => return,
    };
    *reply = Reply::Failed(Failure::Program(failure.to_string()));
}

fn reword_entry(entry: &mut Entry) {
    // Only under an operator that has been rolled back, and so lets any sidecar hold copies.
    if matches!(entry.change, Change::Intent(_)) {
        entry.change = Change::None;
    } else if !entry.change.is_classic() {
        entry.change = Change::Drop;
    }
    entry.verb = entry.verb.classic(entry.change.content().is_none());
    entry.answer.iter_mut().for_each(|answer| reword(&mut answer.reply));
}

/// `None` if there is nothing of it to send.
pub fn translate(mut message: Message) -> Option<Message> {
    match &mut message {
        Message::Response { outcome: Outcome::Reply(reply), .. } => reword(reply),
        Message::Events { events: Events { events: Some(events), .. }, .. } => {
            events.iter_mut().for_each(|event| event.verb = event.verb.classic(event.removed));
        }
        Message::Partition { body, .. } => match body {
            Body::Append { entries, .. } => entries.iter_mut().for_each(reword_entry),
            Body::Snapshot { done, .. } => done.iter_mut().for_each(|answer| reword(&mut answer.reply)),
            Body::OpenChunk { attempt, index, items } => {
                let items = items.drain(..).filter_map(|item| item.into_classic(MAX_VALUE)).collect();
                *body = Body::Chunk { attempt: *attempt, index: *index, items };
            }
            Body::Request(request) | Body::RequestOn(request, _) if !request.operation.command.is_classic() => {
                return None;
            }
            Body::RequestOn(request, _) => *body = Body::Request(request.clone()),
            Body::Await { .. } | Body::Intents { .. } | Body::History { .. } | Body::Resume { .. } => return None,
            _ => {}
        },
        Message::Load(_) | Message::Loaded(_) | Message::Woken { .. } | Message::Reached { .. } => return None,
        _ => {}
    }
    Some(message)
}

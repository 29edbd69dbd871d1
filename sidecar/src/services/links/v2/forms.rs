//! The values in which protocol 2 hides other meanings, and where a message may have them.

use larder_member::{Answer, Body, Entry, Message};
use larder_placement::MemberId;
use larder_values::Reply;

pub const CHANGED_ROW: &str = "";
pub const UNSTORED: &str = "/";
pub const MARKERS: &str = "*";
pub const HEEDED: Reply = Reply::Page { keys: Vec::new(), next: None };
/// The first byte of a refusal that travels as a value.
pub const REFUSAL_FORMAT: u8 = 1;
pub const NO_ONE: MemberId = MemberId(0);

/// Visits the replies that copies keep for retries, all of which are replies to writes.
pub fn each_answer(message: &mut Message, mut visit: impl FnMut(&mut Answer)) -> postcard::Result<()> {
    let Message::Partition { body, .. } = message else { return Ok(()) };
    match body {
        Body::Append { entries, .. } => entries.iter_mut().filter_map(|entry| entry.answer.as_mut()).for_each(visit),
        Body::Snapshot { done, .. } => done.iter_mut().for_each(visit),
        Body::Resume { missed, .. } => {
            let mut rest = &missed.entries[..];
            let mut rewritten = Vec::with_capacity(rest.len());
            while !rest.is_empty() {
                let (mut entry, after) = postcard::take_from_bytes::<Entry>(rest)?;
                if let Some(answer) = &mut entry.answer {
                    visit(answer);
                }
                rewritten = postcard::to_extend(&entry, rewritten)?;
                rest = after;
            }
            missed.entries = rewritten.into();
        }
        _ => {}
    }
    Ok(())
}

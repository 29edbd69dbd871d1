//! `PUBLISH` and `PUBSUB`. A message goes to every member, and each gives it to its own subscribers.

use bytes::Bytes;
use larder_redis::{
    Frame,
    words::{lower, pattern, quoted, unknown_subcommand, wrong_arity},
};
use larder_values::{Failure, MAX_KEY};

use super::context::Context;
use crate::{memory::Memory, services::notes::Question};

/// The most subscriptions of one connection.
pub const MAX_TOPICS: usize = 4096;

/// Copies the name, which would otherwise keep a whole buffer alive.
pub fn channel(word: &Bytes) -> Result<Bytes, Frame> {
    if word.len() > MAX_KEY {
        return Err(Frame::error(format_args!("ERR a channel's name is limited to {MAX_KEY} bytes")));
    }
    Ok(Bytes::copy_from_slice(word))
}

/// The message of `PUBLISH` or `SPUBLISH`.
pub fn message(memory: &Memory, command: &str, name: &Bytes, payload: &Bytes) -> Result<Question, Frame> {
    let limit = memory.max_value();
    if payload.len() > limit {
        return Err(Failure::TooLargeForMember { size: payload.len(), limit }.into());
    }
    let question = if command == "publish" { Question::Publish } else { Question::PublishToShard };
    Ok(question(channel(name)?, Bytes::copy_from_slice(payload)))
}

pub async fn pubsub(context: &Context, args: &[Bytes]) -> Result<Frame, Frame> {
    let ask = |question| context.broadcast.ask_all(question);
    Ok(match (&*lower(&args[0]), &args[1..]) {
        (action @ (b"channels" | b"shardchannels"), rest @ ([] | [_])) => {
            let question = if action == b"channels" { Question::Channels } else { Question::Shards };
            let found = ask(question(rest.first().map_or(Ok("*".into()), pattern)?)).await;
            Frame::Array(found.into_keys().map(Frame::Bulk).collect())
        }
        (action @ (b"numsub" | b"shardnumsub"), names) if names.len() <= MAX_TOPICS => {
            let question = if action == b"numsub" { Question::Subscribers } else { Question::ShardSubscribers };
            let counts = ask(question(names.into())).await;
            let count = |name: &Bytes| {
                [Frame::Bulk(name.clone()), Frame::Integer(counts.get(name).map_or(0, |&count| count as i64))]
            };
            Frame::Array(names.iter().flat_map(count).collect())
        }
        (b"numpat", []) => Frame::Integer(ask(Question::Patterns).await.len() as i64),
        (b"help", []) => Frame::help(
            "PUBSUB",
            &[
                "CHANNELS [<pattern>]",
                "NUMPAT",
                "NUMSUB [<channel> ...]",
                "SHARDCHANNELS [<pattern>]",
                "SHARDNUMSUB [<channel> ...]",
            ],
        ),
        (known @ (b"channels" | b"numsub" | b"numpat" | b"shardchannels" | b"shardnumsub"), _) => {
            wrong_arity(&format!("pubsub|{}", quoted(known)))
        }
        _ => unknown_subcommand("PUBSUB", &args[0]),
    })
}

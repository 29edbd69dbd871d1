//! Publishing and subscribing. A message goes to every member, and each gives it to its own subscribers.

use std::{io, sync::Arc};

use bytes::Bytes;
use larder_replication::Failure;
use larder_resp::{
    Frame, Protocol, failed,
    words::{lower, pattern, quoted, unknown_subcommand, wrong_arity},
};

use super::{
    connection::{Connection, Stop},
    wire::FLUSH,
};
use crate::{
    broadcast::{Question, ask_all},
    driver::Driver,
    hub::{Notice, Realm, Subscriber, Topic},
};

const MAX_TOPICS: usize = 4096;
const MAX_CHANNEL: usize = larder_replication::MAX_KEY;

fn channel(word: &Bytes) -> Result<Bytes, Frame> {
    let too_long = || Frame::error(format_args!("ERR a channel's name is limited to {MAX_CHANNEL} bytes"));
    (word.len() <= MAX_CHANNEL).then(|| Bytes::copy_from_slice(word)).ok_or_else(too_long)
}

impl Connection<'_> {
    /// Passes on what has come for it. Closing the connection is the protocol's only way to tell of a gap.
    pub(super) async fn deliver(&mut self) -> io::Result<()> {
        while let Some(notice) = self.client.inbox.pop() {
            let (is_subscribed, bulks) =
                (self.is_subscribed(), |all: Vec<Bytes>| all.into_iter().map(Frame::Bulk).collect());
            let resp3 = self.wire.protocol == Protocol::Resp3;
            let parts = match notice {
                Notice::Message { pattern: None, channel, payload } => bulks(vec!["message".into(), channel, payload]),
                Notice::Message { pattern: Some(pattern), channel, payload } => {
                    bulks(vec!["pmessage".into(), pattern, channel, payload])
                }
                Notice::OfShard { channel, payload } => bulks(vec!["smessage".into(), channel, payload]),
                Notice::Invalidate(keys) => {
                    let keys = keys.map_or(Frame::Null, |keys| Frame::Array(bulks(keys)));
                    match (resp3, is_subscribed) {
                        (true, _) => vec![Frame::bulk("invalidate"), keys],
                        (false, true) => vec![Frame::bulk("message"), Frame::bulk("__redis__:invalidate"), keys],
                        (false, false) => continue,
                    }
                }
                Notice::BrokenRedirect(id) if resp3 => {
                    vec![Frame::bulk("tracking-redir-broken"), Frame::Integer(id as i64)]
                }
                // Only invalidations can have been lost.
                Notice::Gap if resp3 && !is_subscribed => vec![Frame::bulk("invalidate"), Frame::Null],
                Notice::Gap if !is_subscribed => continue,
                Notice::BrokenRedirect(_) => continue,
                Notice::Event(_) | Notice::Checkpoint(_) | Notice::Gap => {
                    self.is_closing = true;
                    break;
                }
            };
            self.wire.resume().await;
            self.wire.push(&Frame::Push(parts)).await?;
            if self.wire.out.len() >= FLUSH {
                self.wire.flush(self.wire.out.len() > 4 * FLUSH).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn subscribe(&mut self, name: &'static str, args: &[Bytes]) -> Result<(), Stop> {
        self.deliver().await?;
        let (realm, joins) = match name {
            "psubscribe" | "punsubscribe" => (Realm::Patterns, name == "psubscribe"),
            "ssubscribe" | "sunsubscribe" => (Realm::Shards, name == "ssubscribe"),
            _ => (Realm::Channels, name == "subscribe"),
        };
        // Those to shards are counted apart from the others.
        let count =
            |all: &[Topic]| all.iter().filter(|it| (it.realm() == Realm::Shards) == (realm == Realm::Shards)).count();
        let subscriber =
            self.subscriber.get_or_insert_with(|| Subscriber::with_inbox(self.driver, self.client.inbox.clone()));
        let topic = |word| match realm {
            Realm::Channels => channel(word).map(Topic::Channel),
            Realm::Patterns => pattern(word).map(Topic::Pattern),
            Realm::Shards => channel(word).map(Topic::Shard),
        };
        let topics: Vec<Topic> = match args {
            [] => subscriber.topics.iter().filter(|it| it.realm() == realm).cloned().collect(),
            _ => args.iter().map(topic).collect::<Result<_, _>>()?,
        };
        if joins && subscriber.topics.len() + topics.len() > MAX_TOPICS {
            return Err(Frame::error(format_args!("ERR a connection is limited to {MAX_TOPICS} subscriptions")).into());
        }
        let confirmation =
            |topic: Frame, count: usize| Frame::Push(vec![Frame::bulk(name), topic, Frame::Integer(count as i64)]);
        if topics.is_empty() {
            self.wire.push(&confirmation(Frame::Null, count(&subscriber.topics))).await?;
        }
        for topic in topics {
            if joins {
                subscriber.subscribe(topic.clone()).await?
            } else {
                subscriber.unsubscribe(&topic)
            }
            self.wire.push(&confirmation(Frame::Bulk(topic.name().clone()), count(&subscriber.topics))).await?;
        }
        Ok(())
    }
}

/// `PUBLISH`, `SPUBLISH` and `PUBSUB`.
pub async fn ask(driver: &Arc<Driver>, name: &str, args: &[Bytes]) -> Result<Frame, Frame> {
    let (ask, limit) = (|question| ask_all(driver, question), driver.memory.max_value());
    Ok(match (name, &*lower(&args[0]), &args[1..]) {
        ("publish" | "spublish", _, [payload]) if payload.len() > limit => {
            return Err(failed(&Failure::TooLargeForMember { size: payload.len(), limit }));
        }
        ("publish" | "spublish", _, [payload]) => {
            let question = if name == "publish" { Question::Publish } else { Question::PublishToShard };
            let counts = ask(question(channel(&args[0])?, Bytes::copy_from_slice(payload))).await;
            Frame::Integer(counts.into_values().next().unwrap_or(0) as i64)
        }
        (_, action @ (b"channels" | b"shardchannels"), rest @ ([] | [_])) => {
            let question = if action == b"channels" { Question::Channels } else { Question::Shards };
            let found = ask(question(rest.first().map_or(Ok("*".into()), pattern)?)).await;
            Frame::Array(found.into_keys().map(Frame::Bulk).collect())
        }
        (_, action @ (b"numsub" | b"shardnumsub"), names) if names.len() <= MAX_TOPICS => {
            let question = if action == b"numsub" { Question::Subscribers } else { Question::ShardSubscribers };
            let counts = ask(question(names.into())).await;
            let count = |name: &Bytes| {
                [Frame::Bulk(name.clone()), Frame::Integer(counts.get(name).map_or(0, |&count| count as i64))]
            };
            Frame::Array(names.iter().flat_map(count).collect())
        }
        (_, b"numpat", []) => Frame::Integer(ask(Question::Patterns).await.len() as i64),
        (_, b"help", []) => Frame::help(
            "PUBSUB",
            &[
                "CHANNELS [<pattern>]",
                "NUMPAT",
                "NUMSUB [<channel> ...]",
                "SHARDCHANNELS [<pattern>]",
                "SHARDNUMSUB [<channel> ...]",
            ],
        ),
        (_, known @ (b"channels" | b"numsub" | b"numpat" | b"shardchannels" | b"shardnumsub"), _) => {
            wrong_arity(&format!("pubsub|{}", quoted(known)))
        }
        _ => unknown_subcommand("PUBSUB", &args[0]),
    })
}

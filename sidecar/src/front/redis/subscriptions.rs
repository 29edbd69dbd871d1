//! A connection's subscriptions, and the writing of what comes for it.

use std::{io, sync::Arc};

use bytes::Bytes;
use larder_redis::{Frame, Protocol, words::pattern};

use super::wire::Wire;
use crate::{
    core::Core,
    execute::{
        Context, Sink,
        channels::{MAX_TOPICS, channel},
    },
    hub::{Inbox, Notice, Realm, Topic},
    services::subscriptions::Subscriber,
};

pub struct Subscriptions {
    subscriber: Subscriber,
}

fn bulks(strings: impl IntoIterator<Item = Bytes>) -> Vec<Frame> {
    strings.into_iter().map(Frame::Bulk).collect()
}

impl Subscriptions {
    pub fn new(core: &Arc<Core>) -> Self {
        Self { subscriber: Subscriber::new(core) }
    }

    /// Invalidations come here too.
    pub fn inbox(&self) -> &Arc<Inbox> {
        &self.subscriber.inbox
    }

    pub fn is_empty(&self) -> bool {
        self.subscriber.topics().is_empty()
    }

    pub fn count(&self, realm: Realm) -> usize {
        self.subscriber.topics().iter().filter(|topic| topic.realm() == realm).count()
    }

    pub fn clear(&mut self) {
        self.subscriber.unsubscribe_all();
        self.inbox().clear();
    }

    /// Writes what waits in the inbox. Closing the connection is the protocol's only way to tell a subscriber of a gap.
    pub async fn deliver(&self, wire: &mut Wire<'_>) -> io::Result<()> {
        let is_resp3 = wire.protocol == Protocol::Resp3;
        let is_subscribed = !self.is_empty();
        while let Some(notice) = self.inbox().pop() {
            let parts = match &notice {
                Notice::Message { pattern, message } => {
                    let kind = if pattern.is_some() { "pmessage" } else { "message" };
                    bulks(
                        [kind.into()]
                            .into_iter()
                            .chain(pattern.clone())
                            .chain([message.channel.clone(), message.payload.clone()]),
                    )
                }
                Notice::OfShard(message) => {
                    bulks(["smessage".into(), message.channel.clone(), message.payload.clone()])
                }
                Notice::Invalidate(keys) => {
                    let keys = keys.clone().map_or(Frame::Null, |keys| Frame::Array(bulks(keys)));
                    if is_resp3 {
                        vec![Frame::bulk("invalidate"), keys]
                    } else if is_subscribed {
                        vec![Frame::bulk("message"), Frame::bulk("__redis__:invalidate"), keys]
                    } else {
                        continue;
                    }
                }
                Notice::BrokenRedirect(id) if is_resp3 => {
                    vec![Frame::bulk("tracking-redir-broken"), Frame::Integer(*id as i64)]
                }
                // Only invalidations can have been lost.
                Notice::Gap if is_resp3 && !is_subscribed => vec![Frame::bulk("invalidate"), Frame::Null],
                Notice::Gap if !is_subscribed => continue,
                Notice::BrokenRedirect(_) => continue,
                Notice::Event(_) | Notice::Checkpoint(_) | Notice::Gap => {
                    wire.is_closing = true;
                    break;
                }
            };
            wire.push(&Frame::Push(parts), notice.shared_bytes()).await?;
        }
        Ok(())
    }

    /// `SUBSCRIBE` and its like, which write their own replies.
    pub async fn run(
        &mut self,
        context: &Context,
        name: &'static str,
        args: &[Bytes],
        wire: &mut Wire<'_>,
    ) -> io::Result<()> {
        self.deliver(wire).await?;
        let (realm, joins) = match name {
            "psubscribe" | "punsubscribe" => (Realm::Patterns, name == "psubscribe"),
            "ssubscribe" | "sunsubscribe" => (Realm::Shards, name == "ssubscribe"),
            _ => (Realm::Channels, name == "subscribe"),
        };
        let topics = match self.topics_named(realm, joins, args) {
            Ok(topics) => topics,
            Err(error) => {
                wire.say(&error);
                return Ok(());
            }
        };
        if topics.is_empty() {
            wire.push(&self.confirmation(name, realm, Frame::Null), 0).await?;
        }
        for topic in topics {
            if joins && topic.may_be_keyspace() {
                // Which events it gets depends on a setting.
                context.registry.caught_up().await;
            }
            if !joins {
                self.subscriber.unsubscribe(&topic);
            } else if let Err(failure) = self.subscriber.subscribe(topic.clone()).await {
                wire.say(&failure.into());
                break;
            }
            wire.push(&self.confirmation(name, realm, Frame::Bulk(topic.name().clone())), 0).await?;
        }
        Ok(())
    }

    /// Without arguments, all of the realm that the connection subscribes to.
    fn topics_named(&self, realm: Realm, joins: bool, args: &[Bytes]) -> Result<Vec<Topic>, Frame> {
        let present = self.subscriber.topics();
        if args.is_empty() {
            return Ok(present.iter().filter(|topic| topic.realm() == realm).cloned().collect());
        }
        if joins && present.len() + args.len() > MAX_TOPICS {
            return Err(Frame::error(format_args!("ERR a connection is limited to {MAX_TOPICS} subscriptions")));
        }
        let topic = |word| match realm {
            Realm::Channels => channel(word).map(Topic::Channel),
            Realm::Patterns => pattern(word).map(Topic::Pattern),
            Realm::Shards => channel(word).map(Topic::Shard),
        };
        args.iter().map(topic).collect()
    }

    /// Subscriptions to shards are counted apart from the others.
    fn confirmation(&self, command: &'static str, realm: Realm, topic: Frame) -> Frame {
        let shards = self.count(Realm::Shards);
        let count = if realm == Realm::Shards { shards } else { self.subscriber.topics().len() - shards };
        Frame::Push(vec![Frame::bulk(command), topic, Frame::Integer(count as i64)])
    }
}

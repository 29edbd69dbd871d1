//! A stream of notifications, which a client can take up again at any member.

use std::{sync::Arc, time::Duration};

use futures::{Stream, StreamExt, stream};
use larder_partition::{Command, Operation, scan::replayed};
use larder_placement::{Cache, CacheId, Epoch, PartitionId, Replication};
use larder_proto::cache::{Notification, WatchRequest, notification::Kind};
use larder_values::{Failure, MAX_KEY, Seq, Verb};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{
    error::ApiError,
    names::find_cache,
    regions::{Within, split},
};
use crate::{
    core::Core,
    hub::{Inbox, Notice, Watch},
    services::subscriptions::Subscriber,
    walk::Walker,
};

const CHECKPOINT: Duration = Duration::from_secs(1);
/// How many partitions are asked at once for what they remember.
const AT_ONCE: usize = 32;

/// How far a subscriber has come in each of a cache's partitions, under the map of `epoch`.
#[derive(Clone, PartialEq)]
struct Position {
    epoch: Epoch,
    heard: Vec<Seq>,
}

/// A position as clients keep it. A new form is a new variant.
#[derive(Serialize, Deserialize)]
enum Sealed {
    /// Each partition's is given as its difference from the one before, which is mostly small.
    First(CacheId, Epoch, Vec<i64>),
}

impl Position {
    fn seal(&self, cache: CacheId) -> Vec<u8> {
        let befores = [Seq(0)].into_iter().chain(self.heard.iter().copied());
        let steps = self.heard.iter().zip(befores).map(|(seq, before)| seq.0.wrapping_sub(before.0) as i64);
        postcard::to_allocvec(&Sealed::First(cache, self.epoch, steps.collect())).unwrap_or_default()
    }

    fn open(cache: &Cache, sealed: &[u8]) -> Option<Self> {
        let Sealed::First(id, epoch, steps) = postcard::from_bytes(sealed).ok()?;
        let mut last = 0u64;
        let heard = Vec::from_iter(steps.into_iter().map(|step| {
            last = last.wrapping_add_signed(step);
            Seq(last)
        }));
        (id == cache.id && heard.len() == cache.partitions.len()).then_some(Self { epoch, heard })
    }

    /// Whether its numbers may be those of a history that has been lost since.
    fn is_void(&self, cache: &Cache) -> bool {
        let is_async = cache.settings.replication == Replication::Async;
        cache.partitions.iter().any(|it| self.epoch < if is_async { it.epoch } else { it.origin })
    }
}

/// The member's position, and what `then` gives while no event can come in.
fn position<T>(core: &Core, cache: CacheId, then: impl FnOnce() -> T) -> Option<(Position, T)> {
    core.turn(|state| Some((Position { epoch: state.member.map().epoch, heard: state.member.heard(cache)? }, then())))
}

/// Puts the events after `from` and up to `to` in `missed`. `None` if some are no longer known.
async fn replay(core: &Core, watch: &Watch, [from, to]: [&Position; 2], missed: &Inbox) -> Option<()> {
    let behind = Vec::from_iter((0..).zip(from.heard.iter().zip(&to.heard)).filter(|(_, (from, to))| from != to));
    for some in behind.chunks(AT_ONCE) {
        let ask = |&(number, (&after, _)): &(u16, (&Seq, _))| {
            (watch.cache, Operation { key: Default::default(), command: Command::Replay(PartitionId(number), after) })
        };
        let replies = core.run_all(some.iter().map(ask).collect()).await.ok()?;
        let map = core.map();
        let cache = map.cache(watch.cache)?;
        for (reply, (_, (_, until))) in replies.iter().zip(some) {
            let events = replayed(reply)?.into_iter().filter(|it| it.version <= **until && watch.takes(cache, &it.key));
            for event in events {
                missed.push(Notice::Event(event));
            }
        }
    }
    core.map().cache(watch.cache).filter(|cache| !from.is_void(cache)).map(drop)
}

struct Watcher {
    core: Arc<Core>,
    watch: Watch,
    subscriber: Subscriber,
    /// The replayed events, which go first.
    missed: Arc<Inbox>,
    /// If checkpoints are wanted: the last, and when the next is due.
    checkpoint: Option<(Position, Instant)>,
}

impl Watcher {
    async fn next(&mut self) -> Notification {
        let inbox = &self.subscriber.inbox;
        let cache = self.watch.cache;
        loop {
            // It goes through the inbox, behind all that it covers.
            if let Some((last, due)) = self.checkpoint.as_mut().filter(|(_, due)| *due <= Instant::now()) {
                *due = Instant::now() + CHECKPOINT;
                if let Some((now, ())) = position(&self.core, cache, || ()).filter(|(now, ())| now != last) {
                    inbox.push(Notice::Checkpoint(now.seal(cache).into()));
                    *last = now;
                }
            }
            match (self.missed.pop().or_else(|| inbox.pop()), &self.checkpoint) {
                (Some(notice), _) => return self.notification(notice),
                (None, Some((_, due))) => _ = timeout_at(*due, inbox.filled()).await,
                (None, None) => inbox.filled().await,
            }
        }
    }

    fn notification(&self, notice: Notice) -> Notification {
        let map = self.core.map();
        let plain = |kind: Kind| Notification { kind: kind.into(), ..Default::default() };
        let (event, cache) = match (notice, map.cache(self.watch.cache)) {
            (Notice::Event(event), Some(cache)) => (event, cache),
            (Notice::Checkpoint(position), _) => return Notification { position, ..plain(Kind::Checkpoint) },
            _ => return plain(Kind::Gap),
        };
        let kind = match event.verb {
            Verb::Expired => Kind::Expire,
            Verb::Evicted => Kind::Evict,
            _ if event.removed => Kind::Remove,
            _ => Kind::Put,
        };
        let (region, key) = split(cache, &self.watch.filter, &event.key);
        Notification { region, key, version: event.version.0, ..plain(kind) }
    }
}

/// Returns once the subscription holds.
pub async fn watch(
    walker: &Walker,
    request: WatchRequest,
) -> Result<impl Stream<Item = Notification> + use<>, ApiError> {
    let core = walker.core.clone();
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let within = Within::named(cache, &request.region)?;
    let watch =
        Watch { cache: cache.id, filter: within.filter(walker).await?, key: request.key.map(|it| within.key(&it)) };
    if let Some(key) = watch.key.as_ref().filter(|key| key.len() > MAX_KEY) {
        return Err(Failure::KeyTooLarge(key.len()).into());
    }
    let not_ours = || ApiError::Invalid("the position is not one of this cache".into());
    let from = Some(&request.resume_from).filter(|sealed| !sealed.is_empty());
    let from = from.map(|sealed| Position::open(cache, sealed).ok_or_else(not_ours)).transpose()?;

    let mut subscriber = Subscriber::new(&core);
    let missed = core.hub.inbox();
    subscriber.watch(watch.clone()).await?;
    let mut start = None;
    if request.resumable || from.is_some() {
        // What has come in so far lies before this position.
        let empty = || subscriber.inbox.clear();
        let (now, ()) = position(&core, cache.id, empty).ok_or(Failure::CacheDeleted)?;
        if let Some(from) = &from
            && replay(&core, &watch, [from, &now], &missed).await.is_none()
        {
            missed.push(Notice::Gap);
        }
        start = from.or(Some(now));
    }
    let position = start.as_ref().map(|start| start.seal(cache.id).into()).unwrap_or_default();
    let ready = Notification { kind: Kind::Ready.into(), position, ..Notification::default() };
    let watcher = Watcher { core, watch, subscriber, missed, checkpoint: start.map(|it| (it, Instant::now())) };
    Ok(stream::iter([ready]).chain(stream::unfold(watcher, |mut it| async { Some((it.next().await, it)) })))
}

//! What a member's primaries owe the stores.

use larder_partition::{COMMIT_BYTES, Commit, Commits, Committed, Scope};
use larder_placement::{CacheId, MemberState, Shard, StoreWrites};

use crate::{
    message::Level,
    protocol::{copies::Copies, network::Network},
};

/// Whether a commit can be tried again.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "it is only returned, never kept")]
pub enum Retaken {
    /// As this one, which takes its place. The member is still the key's primary, so no successor has written it yet.
    Now(Commit),
    /// A lease is on its way, or the other copies are catching up.
    Later,
    /// Answer it with [`Committed::Failed`].
    Never,
}

/// What one cache's store is owed by this member's primaries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// The keys that are due, those being committed among them.
    pub items: usize,
    /// What could be sent now, counted as [`crate::Member::take_commits`] does.
    pub ready_bytes: usize,
    /// Since when the oldest has been due, in Unix milliseconds.
    pub since: Option<u64>,
    /// Someone is waiting: a writer, a flush, a handover, a deletion, or eviction.
    pub is_awaited: bool,
    /// Whoever waits is not a writer, or else memory is full.
    pub is_urgent: bool,
    /// Some of it is to leave memory once it is stored.
    pub makes_room: bool,
}

pub fn backlog(network: &Network, copies: &Copies, cache: CacheId) -> Backlog {
    let map = &network.map;
    let Some(cache) = map.cache(cache) else { return Backlog::default() };
    let mut backlog = Backlog {
        is_awaited: cache.settings.store == Some(StoreWrites::Through),
        is_urgent: cache.settings.store == Some(StoreWrites::Unknown)
            || map.member(network.me).is_none_or(|me| me.state != MemberState::Up),
        ..Backlog::default()
    };
    for shard in copies.owing.iter().filter(|shard| shard.cache == cache.id) {
        let Some((copy, scope)) = copies.all.get(shard).zip(Scope::of(map, *shard)) else { continue };
        let (Some(primary), tracker) = (copy.primary(), &copy.ledger.log.contents.tracker) else { continue };
        let (keys, bytes) = tracker.ready();
        backlog.items += tracker.due();
        backlog.ready_bytes += bytes + (keys + primary.writer.commits.moved_up()) * COMMIT_BYTES;
        backlog.since = backlog.since.into_iter().chain(tracker.oldest()).min();
        let is_short =
            [Level::Wait, Level::Refuse].into_iter().any(|level| copies.shared.pressures.any(scope, None, level));
        backlog.is_urgent |= primary.replies.is_flushing() || is_short;
        backlog.is_awaited |= primary.replies.is_waiting();
        backlog.makes_room |= primary.writer.commits.is_offloading();
    }
    Backlog { is_awaited: backlog.is_awaited || backlog.is_urgent, ..backlog }
}

pub fn take_commits(network: &mut Network, copies: &mut Copies, cache: CacheId, mut room: usize) -> Vec<Commit> {
    let map = network.map.clone();
    let mut batch = Vec::new();
    let mut shards: Vec<Shard> = copies.owing.iter().copied().filter(|shard| shard.cache == cache).collect();
    // The partitions that have waited longest come first.
    shards.sort_by_cached_key(|shard| copies.all.get(shard).and_then(|it| it.ledger.log.contents.tracker.oldest()));
    for shard in shards {
        if room > 0
            && network.has_standing()
            && let Some((primary, mut context)) = copies.as_primary(network, &map, shard)
            && primary.make_ready_for_store(&context.ledger.log)
        {
            primary.writer.commits.take(&mut context.write_context(), &mut primary.writer.rows, &mut batch, &mut room);
            copies.note_owing(shard);
        }
    }
    batch
}

pub fn retake(network: &mut Network, copies: &mut Copies, commit: &Commit) -> Retaken {
    let map = network.map.clone();
    let led = copies
        .as_primary(network, &map, commit.shard)
        .filter(|(_, context)| context.scope.partition.epoch == commit.epoch);
    let Some((primary, mut context)) = led else { return Retaken::Never };
    if !Commits::is_at_hand(&context.write_context(), commit) {
        Retaken::Never
    } else if !primary.make_ready_for_store(&context.ledger.log)
        || context.network.leased(context.scope.partition).is_none()
    {
        Retaken::Later
    } else {
        Commits::retake(&context.write_context(), &mut primary.writer.rows, commit).map_or(Retaken::Never, Retaken::Now)
    }
}

/// Returns whether an entry in the log will end the commit.
pub fn handle_committed(network: &mut Network, copies: &mut Copies, commit: &Commit, outcome: Committed) -> bool {
    let map = network.map.clone();
    let led = copies
        .as_primary(network, &map, commit.shard)
        .filter(|(_, context)| context.scope.partition.epoch == commit.epoch);
    let is_logged =
        led.is_some_and(|(it, mut context)| it.writer.handle_committed(&mut context.write_context(), commit, outcome));
    if let Some(copy) = copies.all.get_mut(&commit.shard).filter(|_| !is_logged) {
        // After an earlier term's commit, the one in flight is another.
        if copy.primary().is_none_or(|primary| primary.term <= commit.epoch) {
            copy.ledger.log.contents.tracker.handle_answered(&commit.record.key);
        }
        copies.shared.budget.commits_due = true;
    }
    copies.touch(commit.shard);
    is_logged
}

/// With no member to hand over to, even `OnOffload` stores it all.
pub fn call_stranded(network: &Network, copies: &mut Copies) {
    if !network.map.members.iter().any(|member| member.stores() && member.state == MemberState::Up) {
        call_all(network, copies);
    }
}

pub fn call_all(network: &Network, copies: &mut Copies) {
    for (&shard, copy) in &mut copies.all {
        if copy.primary().is_some() && copy.ledger.log.contents.tracker.dirty() > 0 {
            copy.ledger.log.contents.tracker.call_all(network.now.unix_millis);
            copies.touched.push(shard);
        }
    }
}

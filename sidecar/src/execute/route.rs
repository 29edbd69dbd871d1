//! Chooses the way of each job.

use larder_member::Name;
use larder_placement::{ClusterMap, Shard};
use larder_redis::Plan;

use super::{
    databases::database_of,
    job::{Job, JobCommand, Purpose},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Single operations, which run beside those of the connection's other commands.
    Pipeline,
    /// Steps on one key, run from this member. They are atomic without a lock.
    OneKey,
    /// Reads of one partition, from this member's copy at one moment. Failing that, [`Route::Primary`].
    Snapshot,
    /// One program, at the primary of the one partition. If that turns it back, [`Route::Transaction`].
    Primary,
    /// This member takes locks and commits.
    Transaction,
}

pub fn route(job: &Job, map: &ClusterMap) -> Route {
    let only_command = match job.commands() {
        [command] if job.purpose != Purpose::Exec => Some(command),
        _ => None,
    };
    // Only a transaction's coordinator sees every key that is read or written.
    let needs_coordinator =
        (job.caller.tracks_reads && job.has_scripts()) || (job.caller.skips_own_writes && job.writes());
    match only_command.and_then(JobCommand::plan) {
        Some(Plan::Take(take, _)) if job.purpose == Purpose::Take && take.keys().len() == 1 => Route::OneKey,
        // The attempt must learn where `$` stood in each stream.
        Some(Plan::Take(take, _)) if job.purpose == Purpose::Take && take.is_on_streams() => Route::Transaction,
        _ if needs_coordinator => Route::Transaction,
        Some(Plan::Say(_) | Plan::One(..)) => Route::Pipeline,
        Some(Plan::Each(operations, _)) if operations.len() == 1 || !is_in_one_partition(job, map) => Route::Pipeline,
        // Reads of a near cache are allowed to be of different ages.
        Some(plan @ Plan::Each(..)) if plan.is_read() && has_near_cache(job, map) => Route::Pipeline,
        Some(plan @ Plan::Each(..)) if plan.is_read() => Route::Snapshot,
        Some(plan) if plan.takes_one_step() => Route::OneKey,
        // A program is sent as its words, which lack an open string.
        _ if is_in_one_partition(job, map) && !job.has_open_strings() => Route::Primary,
        _ => Route::Transaction,
    }
}

pub fn shard_of(map: &ClusterMap, (cache, key): &Name) -> Option<Shard> {
    map.cache(*cache).map(|cache| cache.shard(cache.route(key).partition))
}

fn has_near_cache(job: &Job, map: &ClusterMap) -> bool {
    let mut caches = job.commands().iter().filter_map(|command| map.cache(command.database.cache));
    caches.any(|cache| cache.settings.near_cache.is_some())
}

/// Whether the job names a key, and all that it names is in that key's partition and database.
fn is_in_one_partition(job: &Job, map: &ClusterMap) -> bool {
    let mut names = job.names();
    let Some(first) = names.next() else { return false };
    let shard = shard_of(map, first);
    let database = database_of(first);
    !job.uses_undeclared_keys()
        && job.commands().iter().all(|command| command.database == database)
        && names.all(|name| shard_of(map, name) == shard && database_of(name) == database)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;
    use larder_placement::{Cache, CacheId, Keyspace, NearCache, Partition};
    use larder_redis::lookup;

    use super::{
        super::job::{Action, Caller},
        Route::*,
        *,
    };

    const PLAIN: Caller =
        Caller { id: 1, protocol: larder_redis::Protocol::Resp2, tracks_reads: false, skips_own_writes: false };

    fn map() -> ClusterMap {
        let cache = Cache { id: CacheId(1), partitions: vec![Partition::default(); 1024], ..Cache::default() };
        ClusterMap { caches: vec![cache], ..ClusterMap::default() }
    }

    /// The commands are apart by semicolons.
    fn job(purpose: Purpose, caller: Caller, commands: &str) -> Job {
        let database = map().caches[0].database(Keyspace::Own);
        let mut job = Job::new(purpose, caller);
        for command in commands.split_terminator("; ") {
            let words = Vec::from_iter(command.split(' ').map(|word| Bytes::from(word.to_owned())));
            let spec = lookup(&words).unwrap();
            let action = if spec.is_walk() {
                Action::Walk { writes: false }
            } else {
                Action::Plan(spec.plan(&words[1..], 0).unwrap())
            };
            job.push(JobCommand { database, words, action });
        }
        job
    }

    #[track_caller]
    fn check(purpose: Purpose, caller: Caller, table: &[(&str, Route)]) {
        for &(commands, expected) in table {
            assert_eq!(route(&job(purpose, caller, commands), &map()), expected, "{commands}");
        }
    }

    #[test]
    fn single_commands() {
        let table = [
            ("GET a", Pipeline),
            ("SET a 1", Pipeline),
            ("DEL a", Pipeline),
            ("MGET a b", Pipeline),
            ("MSET a 1 b 2", Pipeline),
            ("MGET {u}a {u}b", Snapshot),
            ("EXISTS {u}a {u}b", Snapshot),
            ("MSET {u}a 1 {u}b 2", Primary),
            ("SORT a", OneKey),
            ("XREAD STREAMS a 0", OneKey),
            ("SORT a BY weight:*", Transaction),
            ("SINTER {u}a {u}b", Primary),
            ("SINTER a b", Transaction),
            ("RENAME {u}a {u}b", Primary),
            ("MOVE a 1", Transaction),
            ("EVAL return 0", Transaction),
            ("EVAL return 1 a", Primary),
            ("EVAL return 2 a b", Transaction),
            ("EVAL return 1 a; EVAL return 1 a", Primary),
        ];
        check(Purpose::Command, PLAIN, &table);
    }

    #[test]
    fn exec_is_never_a_pipeline() {
        let table = [
            ("", Transaction),
            ("GET a", Primary),
            ("MGET a b", Transaction),
            ("SET {u}a 1; GET {u}b", Primary),
            ("SET a 1; GET b", Transaction),
            ("SET a 1; KEYS *", Transaction),
        ];
        check(Purpose::Exec, PLAIN, &table);
    }

    #[test]
    fn watched_keys_count_as_named() {
        for (watched, expected) in [("{u}b", Primary), ("b", Transaction)] {
            let mut job = job(Purpose::Exec, PLAIN, "SET {u}a 1");
            job.watched.push(((CacheId(1), watched.into()), None));
            assert_eq!(route(&job, &map()), expected, "{watched}");
        }
    }

    #[test]
    fn blocked_takes() {
        let table = [
            ("BLPOP a 0", OneKey),
            ("BLPOP {u}a {u}b 0", Primary),
            ("BLPOP a b 0", Transaction),
            ("XREAD BLOCK 0 STREAMS a $", OneKey),
            ("XREAD BLOCK 0 STREAMS {u}a {u}b $ $", Transaction),
        ];
        check(Purpose::Take, PLAIN, &table);
    }

    #[test]
    fn tracking_clients() {
        let tracking = Caller { tracks_reads: true, ..PLAIN };
        check(
            Purpose::Command,
            tracking,
            &[("GET a", Pipeline), ("SET a 1", Pipeline), ("EVAL return 1 a", Transaction)],
        );
        let no_loop = Caller { skips_own_writes: true, ..PLAIN };
        check(Purpose::Command, no_loop, &[("GET a", Pipeline), ("SET a 1", Transaction)]);
    }

    #[test]
    fn tagged_reads_use_a_near_cache() {
        let mut map = map();
        map.caches[0].settings.near_cache =
            Some(NearCache { max_memory: 1 << 20, max_staleness: Duration::from_secs(1) });
        assert_eq!(route(&job(Purpose::Command, PLAIN, "MGET {u}a {u}b"), &map), Pipeline);
    }
}

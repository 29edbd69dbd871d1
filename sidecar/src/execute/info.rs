//! `INFO` and its like. A client reads them as those of one server, so the numbers are the sums of all members'.

use std::{collections::HashMap, fmt::Write, sync::Arc, time::Instant};

use bytes::Bytes;
use larder_placement::{ClusterMap, Eviction};
use larder_redis::Frame;
use parking_lot::Mutex;

use super::databases;
use crate::{
    core::Core,
    services::{answers::keyspace_figures, broadcast::Broadcast, notes::Question},
};

/// The release whose replies and errors ours follow. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.4.0";

#[derive(Default)]
pub struct Figures(HashMap<Bytes, u64>);

impl Figures {
    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name.as_bytes()).copied().unwrap_or(0)
    }

    /// Each with what it has risen by since `baseline`.
    fn lines(&self, names: &[&str], baseline: &Self) -> String {
        names.iter().map(|name| format!("{name}:{}\r\n", self.get(name).saturating_sub(baseline.get(name)))).collect()
    }

    fn sizes(&self, names: &[&str]) -> String {
        let human = |bytes: u64| match bytes.max(1).ilog2() / 10 {
            0 => format!("{bytes}B"),
            power => {
                format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), char::from(b"BKMGTPE"[power as usize]))
            }
        };
        names
            .iter()
            .map(|name| format!("{name}:{}\r\n{name}_human:{}\r\n", self.get(name), human(self.get(name))))
            .collect()
    }
}

/// The nearest of Redis's names for the policy of the cache that the database reaches.
pub fn policy(map: &ClusterMap, number: i64) -> &'static str {
    match databases::find(map, number).map(|(cache, _)| (cache.settings.eviction, cache.settings.evicts_expiring)) {
        Ok((Eviction::Adaptive | Eviction::Lru, _)) => "allkeys-lru",
        Ok((Eviction::Lfu, _)) => "allkeys-lfu",
        Ok((Eviction::None, true)) => "volatile-lru",
        _ => "noeviction",
    }
}

fn keyspace(map: &ClusterMap, figures: &Figures) -> String {
    let mut lines = String::new();
    for number in databases::numbers(map) {
        let Some((_, database)) = map.database(number.into()) else { continue };
        let [keys, expires] = keyspace_figures(database).map(|name| figures.get(&name));
        if keys > 0 {
            _ = write!(lines, "db{number}:keys={keys},expires={expires},avg_ttl=0\r\n");
        }
    }
    lines
}

pub struct Info {
    core: Arc<Core>,
    broadcast: Arc<Broadcast>,
    port: u16,
    started: Instant,
    /// What the counts were when they were last reset.
    baseline: Mutex<Figures>,
}

impl Info {
    pub fn new(core: Arc<Core>, broadcast: Arc<Broadcast>, port: u16) -> Self {
        Self { core, broadcast, port, started: Instant::now(), baseline: Mutex::default() }
    }

    pub async fn figures(&self) -> Figures {
        Figures(self.broadcast.ask_all(Question::Figures).await)
    }

    /// `CONFIG RESETSTAT`.
    pub async fn reset(&self) {
        let figures = self.figures().await;
        *self.baseline.lock() = figures;
    }

    /// `INFO`, `ROLE`, `TIME` and the commands of Redis Cluster.
    pub async fn run(&self, database: i64, name: &str, args: &[Bytes]) -> Frame {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        match name {
            "info" => self.info(database, args).await,
            "role" => Frame::Array(vec![Frame::bulk("master"), Frame::Integer(0), Frame::Array(Vec::new())]),
            "time" => Frame::Array(
                [now.as_secs(), now.subsec_micros().into()].map(|part| Frame::bulk(part.to_string())).into(),
            ),
            _ => Frame::error("ERR This instance has cluster support disabled"),
        }
    }

    async fn info(&self, database: i64, wanted: &[Bytes]) -> Frame {
        let is_wanted = |title: &str| {
            let names = [title, "all", "default", "everything"];
            wanted.is_empty()
                || wanted.iter().any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
        };
        let has_sums = ["Clients", "Memory", "Stats", "Keyspace"].into_iter().any(is_wanted);
        let figures = if has_sums { self.figures().await } else { Figures::default() };
        let map = self.core.map();
        let keyspace = if is_wanted("Keyspace") { keyspace(&map, &figures) } else { String::new() };
        let counts = [
            "total_connections_received",
            "total_commands_processed",
            "expired_keys",
            "evicted_keys",
            "keyspace_hits",
            "keyspace_misses",
        ];
        let memory = figures.sizes(&["used_memory", "used_memory_rss", "maxmemory"]);
        let sections = [
            ("Server", self.of_process()),
            ("Clients", figures.lines(&["connected_clients", "maxclients", "blocked_clients"], &Figures::default())),
            ("Memory", format!("{memory}maxmemory_policy:{}\r\n", policy(&map, database))),
            (
                "Persistence",
                "loading:0\r\nrdb_bgsave_in_progress:0\r\naof_enabled:0\r\naof_rewrite_in_progress:0\r\n".into(),
            ),
            ("Stats", figures.lines(&counts, &self.baseline.lock())),
            ("Replication", "role:master\r\nconnected_slaves:0\r\n".into()),
            ("Cluster", "cluster_enabled:0\r\n".into()),
            ("Keyspace", keyspace),
        ];
        let chosen = sections.iter().filter(|(title, _)| is_wanted(title));
        Frame::Text(chosen.map(|(title, body)| format!("# {title}\r\n{body}")).collect::<Vec<_>>().join("\r\n"))
    }

    fn of_process(&self) -> String {
        let uptime = self.started.elapsed().as_secs();
        format!(
            "redis_version:{REDIS_VERSION}\r\nlarder_version:{}\r\nredis_mode:standalone\r\nos:{}\r\narch_bits:{}\r\n\
         process_id:{}\r\nrun_id:{:040x}\r\ntcp_port:{}\r\nuptime_in_seconds:{uptime}\r\nuptime_in_days:{}\r\n",
            env!("CARGO_PKG_VERSION"),
            std::env::consts::OS,
            usize::BITS,
            std::process::id(),
            self.core.id().0,
            self.port,
            uptime / (24 * 3600),
        )
    }
}

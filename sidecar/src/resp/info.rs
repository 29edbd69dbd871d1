//! INFO, CONFIG GET and COMMAND: what clients ask to learn which server they have.

use std::{fmt::Write, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use larder_placement::{ClusterMap, Eviction};
use larder_replication::MAX_VALUE;

use larder_resp::{
    COMMANDS, Frame, Group, OK, Spec, glob,
    words::{lower, quoted, unknown_subcommand, wrong_arity},
};

use super::Server;
use crate::{
    broadcast::{Question, ask_all},
    hub::Classes,
};

/// The release whose replies and errors ours follow. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";

pub async fn run(server: &Server, name: &str, args: &[Bytes]) -> Result<Frame, Frame> {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    Ok(match (name, args) {
        ("info", _) => info(server, args),
        ("config", [action, rest @ ..]) if lower(action) == b"set" => set(server, rest).await?,
        ("config", [action, rest @ ..]) => config(server, &server.driver.map(), action, rest)?,
        ("command", _) => command(args),
        ("time", _) => {
            Frame::Array([now.as_secs(), now.subsec_micros().into()].map(|part| Frame::bulk(part.to_string())).into())
        }
        _ => Frame::error("ERR This instance has cluster support disabled"),
    })
}

async fn set(server: &Server, args: &[Bytes]) -> Result<Frame, Frame> {
    match args {
        [name, value] if lower(name) == b"notify-keyspace-events" => {
            Classes::parse(value).ok_or_else(|| {
                Frame::error("ERR CONFIG SET failed: the classes of events are among 'Ag$lshzxetdKE'")
            })?;
            ask_all(&server.driver, Question::KeyspaceEvents(value.clone())).await;
            Ok(OK)
        }
        [name, _, ..] => Err(Frame::error(format_args!(
            "ERR '{}' cannot be set here; change the NamedCache or CacheCluster",
            quoted(name)
        ))),
        _ => Err(wrong_arity("config|set")),
    }
}

fn info(server: &Server, wanted: &[Bytes]) -> Frame {
    let driver = &server.driver;
    let (mut used, mut keyspace) = (0, String::new());
    driver.turn(|state| {
        for cache in &state.member.map().caches {
            let totals = state.member.totals(cache.id);
            used += totals.bytes;
            if let Some(number) = cache.settings.redis_database.filter(|_| totals.items > 0) {
                _ = write!(keyspace, "db{number}:keys={},expires={},avg_ttl=0\r\n", totals.items, totals.expiring);
            }
        }
    });
    let server_section = format!(
        "redis_version:{REDIS_VERSION}\r\nlarder_version:{}\r\nredis_mode:standalone\r\narch_bits:{}\r\nprocess_id:{}\r\n\
         run_id:{:040x}\r\ntcp_port:{}\r\nuptime_in_seconds:{}\r\n",
        env!("CARGO_PKG_VERSION"),
        usize::BITS,
        std::process::id(),
        driver.id().0,
        server.port,
        server.started.elapsed().as_secs(),
    );
    let (connections, commands) = (server.connections.load(Relaxed), server.commands.load(Relaxed));
    let (most, policy) = (driver.memory.max_connections(), policy(&driver.view().map));
    let sections = [
        ("Server", server_section),
        (
            "Clients",
            format!(
                "connected_clients:{}\r\nmaxclients:{most}\r\nblocked_clients:0\r\n",
                driver.memory.connections.load(Relaxed)
            ),
        ),
        (
            "Memory",
            format!(
                "used_memory:{used}\r\nmaxmemory:{}\r\nmaxmemory_policy:{policy}\r\n",
                driver.turn(|state| state.member.budget())
            ),
        ),
        (
            "Persistence",
            "loading:0\r\nrdb_bgsave_in_progress:0\r\naof_enabled:0\r\naof_rewrite_in_progress:0\r\n".into(),
        ),
        ("Stats", format!("total_connections_received:{connections}\r\ntotal_commands_processed:{commands}\r\n")),
        ("Replication", "role:master\r\nconnected_slaves:0\r\n".into()),
        ("Cluster", "cluster_enabled:0\r\n".into()),
        ("Keyspace", keyspace),
    ];
    let is_wanted = |title: &str| {
        let names = [title, "all", "default", "everything"];
        wanted.is_empty()
            || wanted.iter().any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
    };
    let chosen = sections.iter().filter(|(title, _)| is_wanted(title));
    Frame::Text(chosen.map(|(title, body)| format!("# {title}\r\n{body}")).collect::<Vec<_>>().join("\r\n"))
}

/// The nearest of Redis's names for the policy of the cache that database 0 reaches.
fn policy(map: &ClusterMap) -> &'static str {
    match map.caches.iter().find(|cache| cache.settings.redis_database == Some(0)).map(|cache| cache.settings.eviction)
    {
        Some(Eviction::Adaptive | Eviction::Lru) => "allkeys-lru",
        Some(Eviction::Lfu) => "allkeys-lfu",
        Some(Eviction::None) | None => "noeviction",
    }
}

fn config(server: &Server, map: &ClusterMap, action: &[u8], patterns: &[Bytes]) -> Result<Frame, Frame> {
    if !action.eq_ignore_ascii_case(b"get") {
        return Err(unknown_subcommand("CONFIG", action));
    }
    if patterns.is_empty() {
        return Err(wrong_arity("config|get"));
    }
    let databases =
        map.caches.iter().filter_map(|cache| cache.settings.redis_database).max().map_or(1, |last| last + 1);
    let settings = [
        ("databases", databases.to_string()),
        ("maxclients", server.driver.memory.max_connections().to_string()),
        ("maxmemory", server.driver.turn(|state| state.member.budget()).to_string()),
        ("maxmemory-policy", policy(map).into()),
        ("proto-max-bulk-len", MAX_VALUE.to_string()),
        ("timeout", "0".into()),
        ("save", String::new()),
        ("appendonly", "no".into()),
        ("notify-keyspace-events", server.driver.hub.classes().text()),
    ];
    let asked = |name: &str| {
        patterns
            .iter()
            .take(64)
            .any(|pattern| pattern.len() <= 128 && glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
    };
    Ok(Frame::map(settings.into_iter().filter(|(name, _)| asked(name)).map(|(name, value)| (name, Frame::bulk(value)))))
}

fn command(args: &[Bytes]) -> Frame {
    let named = |word: &Bytes| COMMANDS.iter().find(|spec| word.eq_ignore_ascii_case(spec.name.as_bytes()));
    let describe = |spec: &Spec| {
        let keys = match spec.name {
            "mget" | "del" | "unlink" | "exists" | "touch" | "watch" => [1, -1, 1],
            "mset" | "msetnx" => [1, -1, 2],
            "rename" | "renamenx" | "copy" => [1, 2, 1],
            _ if spec.is_planned() && spec.group != Group::Script => [1, 1, 1],
            _ => [0, 0, 0],
        };
        let none = || Frame::Array(Vec::new());
        let head = [Frame::bulk(spec.name), Frame::Integer(spec.arity), none()];
        Frame::Array(head.into_iter().chain(keys.map(Frame::Integer)).chain([none(), none(), none(), none()]).collect())
    };
    let docs = |spec: &Spec| {
        let summary = if spec.name.starts_with("larder.") { "See Larder's manual." } else { "As in Redis 7.0." };
        (
            spec.name,
            Frame::map(
                [("summary", summary), ("since", "1.0.0"), ("group", "generic")]
                    .map(|(name, text)| (name, Frame::bulk(text))),
            ),
        )
    };
    match (&*args.first().map_or(b"info".into(), |action| lower(action)), args.get(1..).unwrap_or_default()) {
        (b"count", _) => Frame::Integer(COMMANDS.len() as i64),
        (b"list", _) => Frame::Array(COMMANDS.iter().map(|spec| Frame::bulk(spec.name)).collect()),
        (b"info", []) => Frame::Array(COMMANDS.iter().map(describe).collect()),
        (b"info", names) => {
            Frame::Array(names.iter().take(1024).map(|word| named(word).map_or(Frame::Null, describe)).collect())
        }
        (b"docs", []) => Frame::map(COMMANDS.iter().map(docs)),
        (b"docs", names) => Frame::map(names.iter().take(1024).filter_map(named).map(docs)),
        _ => unknown_subcommand("COMMAND", &args[0]),
    }
}

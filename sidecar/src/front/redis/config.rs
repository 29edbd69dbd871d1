//! `CONFIG`. What a resource decides can only be read here.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use larder_redis::{
    Frame, OK, encodings, glob,
    script::registry::Name,
    words::{lower, quoted, refusal, unknown_subcommand, wrong_arity},
};
use larder_values::{MAX_VALUE, integer};

use super::{server::Server, slowlog::MAX_ENTRIES};
use crate::{
    execute::{databases, info},
    hub::Classes,
    services::{entries::KEYSPACE_EVENTS, subscriptions::wait_until_listening},
};

pub async fn run(server: &Server, database: i64, args: &[Bytes]) -> Result<Frame, Frame> {
    server.executor.context.registry.caught_up().await;
    match (&*lower(&args[0]), &args[1..]) {
        (b"get", patterns @ [_, ..]) => Ok(get(server, database, patterns).await),
        (b"set", pairs @ [_, _, ..]) if pairs.len() % 2 == 0 => {
            for pair in pairs.chunks(2) {
                set(server, &String::from_utf8_lossy(&lower(&pair[0])), &pair[1]).await?;
            }
            Ok(OK)
        }
        (b"resetstat", []) => {
            server.executor.context.info.reset().await;
            Ok(OK)
        }
        (b"help", []) => Ok(Frame::help("CONFIG", &["GET <pattern> ...", "SET <name> <value> ...", "RESETSTAT"])),
        (known @ (b"get" | b"set" | b"resetstat"), _) => Err(wrong_arity(&format!("config|{}", quoted(known)))),
        _ => Err(unknown_subcommand("CONFIG", &args[0])),
    }
}

async fn set(server: &Server, name: &str, value: &Bytes) -> Result<(), Frame> {
    let failed = |why: &str| refusal(format_args!("CONFIG SET failed (possibly related to argument '{name}') - {why}"));
    let number = || integer(value).ok_or_else(|| failed("argument couldn't be parsed into an integer"));
    let context = &server.executor.context;
    // A setting has two names if it has to do with listpacks.
    let share = || context.registry.share(Name::Setting(name.replace("ziplist", "listpack")), Some(value.clone()));
    match name {
        KEYSPACE_EVENTS => {
            Classes::parse(value)
                .ok_or_else(|| refusal("CONFIG SET failed: the classes of events are among 'Ag$lshzxetdKE'"))?;
            share().await;
            // The setting holds in any case, and a subscriber that misses an event is told.
            _ = wait_until_listening(&context.core).await;
        }
        "slowlog-log-slower-than" => server.slow_log.threshold.store(number()?, Relaxed),
        "slowlog-max-len" => {
            let length = Some(number()?).filter(|length| (0..=MAX_ENTRIES).contains(length));
            let length =
                length.ok_or_else(|| failed(&format!("argument must be between 0 and {MAX_ENTRIES} inclusive")))?;
            server.slow_log.length.store(length, Relaxed);
        }
        // Test harnesses turn these off, as they always are.
        _ if matches!((name, &**value), ("save", b"") | ("appendonly", b"no")) => {}
        _ if encodings::setting(name).is_some() => {
            number()?;
            share().await;
        }
        _ => return Err(refusal(format_args!("'{name}' cannot be set here; change the NamedCache or CacheCluster"))),
    }
    Ok(())
}

async fn get(server: &Server, database: i64, patterns: &[Bytes]) -> Frame {
    let is_asked = |name: &str| {
        let matches =
            |pattern: &Bytes| pattern.len() <= 128 && glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes());
        patterns.iter().take(64).any(matches)
    };
    let figures = if is_asked("maxmemory") || is_asked("maxclients") {
        server.executor.context.info.figures().await
    } else {
        Default::default()
    };
    let map = server.executor.core().map();
    let settings = [
        ("databases", databases::count(&map).to_string()),
        ("maxclients", figures.get("maxclients").to_string()),
        ("maxmemory", figures.get("maxmemory").to_string()),
        ("maxmemory-policy", info::policy(&map, database).into()),
        ("proto-max-bulk-len", MAX_VALUE.to_string()),
        ("timeout", "0".into()),
        ("save", String::new()),
        ("appendonly", "no".into()),
        (KEYSPACE_EVENTS, server.executor.core().hub.classes().text()),
        ("slowlog-log-slower-than", server.slow_log.threshold.load(Relaxed).to_string()),
        ("slowlog-max-len", server.slow_log.length.load(Relaxed).to_string()),
    ];
    let settings = settings.into_iter().map(|(name, value)| (name.to_owned(), value));
    let all = settings.chain(encodings::settings().map(|(name, value)| (name, value.to_string())));
    Frame::Map(
        all.filter(|(name, _)| is_asked(name)).flat_map(|(name, value)| [name, value]).map(Frame::bulk).collect(),
    )
}

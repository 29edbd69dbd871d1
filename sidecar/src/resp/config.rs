//! `CONFIG`. What a resource decides can only be read here.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use larder_replication::{MAX_VALUE, integer};
use larder_resp::{
    Frame, OK, encodings, glob,
    words::{lower, quoted, refusal, unknown_subcommand, wrong_arity},
};

use super::{Server, databases, info, slowlog::MAX_ENTRIES};
use crate::{
    broadcast::{Question, ask_all},
    hub::{self, Classes},
};

pub(super) async fn run(server: &Server, database: i64, args: &[Bytes]) -> Result<Frame, Frame> {
    match (&*lower(&args[0]), &args[1..]) {
        (b"get", patterns @ [_, ..]) => Ok(get(server, database, patterns).await),
        (b"set", pairs @ [_, _, ..]) if pairs.len() % 2 == 0 => {
            for pair in pairs.chunks(2) {
                set(server, &String::from_utf8_lossy(&lower(&pair[0])), &pair[1]).await?;
            }
            Ok(OK)
        }
        (b"resetstat", []) => {
            let figures = info::Figures::gather(server).await;
            *server.baseline.lock() = figures;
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
    match name {
        "notify-keyspace-events" => {
            Classes::parse(value)
                .ok_or_else(|| refusal("CONFIG SET failed: the classes of events are among 'Ag$lshzxetdKE'"))?;
            ask_all(&server.driver, Question::KeyspaceEvents(value.clone())).await;
            // The setting holds in any case, and a subscriber that misses an event is told.
            _ = hub::settle(&server.driver).await;
        }
        "slowlog-log-slower-than" => server.slow.threshold.store(number()?, Relaxed),
        "slowlog-max-len" => {
            let length = Some(number()?).filter(|length| (0..=MAX_ENTRIES).contains(length));
            let length =
                length.ok_or_else(|| failed(&format!("argument must be between 0 and {MAX_ENTRIES} inclusive")))?;
            server.slow.length.store(length, Relaxed);
        }
        // Test harnesses turn these off, as they always are.
        _ if matches!((name, &**value), ("save", b"") | ("appendonly", b"no")) => {}
        _ if encodings::setting(name).is_some() => {
            _ = ask_all(&server.driver, Question::Encoding(name.into(), number()?)).await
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
        info::Figures::gather(server).await
    } else {
        Default::default()
    };
    let map = server.driver.map();
    let settings = [
        ("databases", databases::count(&map).to_string()),
        ("maxclients", figures.get("maxclients").to_string()),
        ("maxmemory", figures.get("maxmemory").to_string()),
        ("maxmemory-policy", info::policy(&map, database).into()),
        ("proto-max-bulk-len", MAX_VALUE.to_string()),
        ("timeout", "0".into()),
        ("save", String::new()),
        ("appendonly", "no".into()),
        ("notify-keyspace-events", server.driver.hub.classes().text()),
        ("slowlog-log-slower-than", server.slow.threshold.load(Relaxed).to_string()),
        ("slowlog-max-len", server.slow.length.load(Relaxed).to_string()),
    ];
    let settings = settings.into_iter().map(|(name, value)| (name.to_owned(), value));
    let all = settings.chain(encodings::settings().map(|(name, value)| (name, value.to_string())));
    Frame::Map(
        all.filter(|(name, _)| is_asked(name)).flat_map(|(name, value)| [name, value]).map(Frame::bulk).collect(),
    )
}

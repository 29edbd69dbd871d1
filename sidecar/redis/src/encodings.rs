//! The names that `OBJECT ENCODING` gives. Larder has encodings of its own, so it names the one that Redis would give
//! the value if that were written now. Redis's settings for those change nothing else.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use larder_values::{Facts, Kind};

/// Each has an older name too, with `ziplist` for `listpack`.
static SETTINGS: [(&str, AtomicI64); 8] = [
    ("hash-max-listpack-entries", AtomicI64::new(512)),
    ("hash-max-listpack-value", AtomicI64::new(64)),
    ("set-max-listpack-entries", AtomicI64::new(128)),
    ("set-max-listpack-value", AtomicI64::new(64)),
    ("zset-max-listpack-entries", AtomicI64::new(128)),
    ("zset-max-listpack-value", AtomicI64::new(64)),
    ("set-max-intset-entries", AtomicI64::new(512)),
    ("list-max-listpack-size", AtomicI64::new(-2)),
];

pub fn setting(name: &str) -> Option<&'static AtomicI64> {
    let name = name.replace("ziplist", "listpack");
    SETTINGS.iter().find(|(known, _)| *known == name).map(|(_, value)| value)
}

/// Under both names.
pub fn settings() -> impl Iterator<Item = (String, i64)> {
    SETTINGS.iter().flat_map(|(name, value)| {
        let older = (!name.starts_with("set")).then(|| name.replace("listpack", "ziplist"));
        [name.to_string()].into_iter().chain(older).map(|name| (name, value.load(Relaxed)))
    })
}

pub(crate) fn name(facts: &Facts) -> &'static str {
    let limit = |name: &str| setting(name).map_or(0, |value| value.load(Relaxed));
    let count = facts.elements as i64;
    let kind = facts.kind.name();
    let is_packed = || {
        count <= limit(&format!("{kind}-max-listpack-entries"))
            && facts.longest as i64 <= limit(&format!("{kind}-max-listpack-value"))
    };
    match facts.kind {
        Kind::String if facts.are_integers => "int",
        Kind::String if count <= 44 => "embstr",
        Kind::String => "raw",
        Kind::Set if facts.are_integers && count <= limit("set-max-intset-entries") => "intset",
        Kind::Hash if facts.has_deadlines && is_packed() => "listpackex",
        Kind::Hash | Kind::Set | Kind::SortedSet if is_packed() => "listpack",
        Kind::Hash | Kind::Set => "hashtable",
        Kind::SortedSet => "skiplist",
        // A negative size stands for 4, 8, 16, 32 or 64 KiB.
        Kind::List => match (limit("list-max-listpack-size"), facts.bytes + 2 * facts.elements) {
            (size @ ..0, bytes) if bytes <= 2048 << size.unsigned_abs().min(5) => "listpack",
            (most @ 0.., ..=8192) if count <= most => "listpack",
            _ => "quicklist",
        },
        Kind::Stream => "stream",
    }
}

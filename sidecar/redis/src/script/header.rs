//! The shebang line of a script or a library.

use crate::{
    Frame,
    words::{quoted, refusal},
};

/// Only the first changes anything. The others ask for what Larder always allows, or never does.
const FLAGS: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// `None` if there is no such flag.
    pub(super) fn with(self, name: &[u8]) -> Option<Self> {
        FLAGS.iter().position(|known| name.eq_ignore_ascii_case(known.as_bytes())).map(|bit| Self(self.0 | 1 << bit))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        (0..).zip(FLAGS).filter(move |(bit, _)| self.0 & 1 << bit != 0).map(|(_, name)| name)
    }

    pub(super) fn has(self, name: &str) -> bool {
        self.names().any(|other| other == name)
    }
}

/// The words after `#!`. `None` if the line has no end.
fn words(source: &[u8]) -> Option<Vec<&[u8]>> {
    let line = &source[2..source.iter().position(|&byte| byte == b'\n')?];
    let mut words = line.split(u8::is_ascii_whitespace);
    Some(words.next().into_iter().chain(words.filter(|word| !word.is_empty())).collect())
}

/// The source for Lua, whose lines keep their numbers.
pub(super) fn body(source: &[u8]) -> &[u8] {
    let end = source.starts_with(b"#!").then(|| source.iter().position(|&byte| byte == b'\n')).flatten();
    &source[end.unwrap_or(0)..]
}

pub(super) fn of_script(source: &[u8]) -> Result<Option<Flags>, Frame> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    let words = words(source).ok_or_else(|| refusal("Invalid script shebang"))?;
    let mut flags = Flags::default();
    if words[0] != b"lua" {
        return Err(refusal(format_args!("Unexpected engine in script shebang: #!{}", quoted(words[0]))));
    }
    for option in &words[1..] {
        let unknown = || refusal(format_args!("Unknown lua shebang option: {}", quoted(option)));
        let names = option.strip_prefix(b"flags=").ok_or_else(unknown)?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unexpected = || refusal(format_args!("Unexpected flag in script shebang: {}", quoted(name)));
            flags = flags.with(name).ok_or_else(unexpected)?;
        }
    }
    Ok(Some(flags))
}

pub(super) fn is_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

pub(super) const BAD_NAME: &str =
    "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// The library's name.
pub(super) fn of_library(source: &[u8]) -> Result<String, Frame> {
    if !source.starts_with(b"#!") {
        return Err(refusal("Missing library metadata"));
    }
    let words = words(source).ok_or_else(|| refusal("Invalid library metadata"))?;
    let mut name = None;
    for word in &words[1..] {
        let given = word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, given) =
            given.ok_or_else(|| refusal(format_args!("Invalid metadata value given: {}", quoted(word))))?;
        if name.replace(given.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(given)).is_some() {
            return Err(refusal("Invalid metadata value, name argument was given multiple times"));
        }
    }
    match name.ok_or_else(|| refusal("Library name was not given"))? {
        name if !is_name(name) => Err(refusal(BAD_NAME)),
        _ if !words[0].eq_ignore_ascii_case(b"lua") => {
            Err(refusal(format_args!("Engine '{}' not found", quoted(words[0]))))
        }
        name => Ok(String::from_utf8_lossy(name).into()),
    }
}

//! Events as Redis's keyspace notifications.

use bytes::Bytes;
use larder_partition::Event;
use larder_placement::{BuiltIn, Cache};
use larder_values::Verb;

/// What `A` stands for.
const ALL: &str = "g$lshzxetd";

/// The setting `notify-keyspace-events`, with `A` written out.
#[derive(Clone)]
pub struct Classes(String);

/// Events cost nothing until someone subscribes.
impl Default for Classes {
    fn default() -> Self {
        Self(format!("{ALL}KE"))
    }
}

impl Classes {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < 64)?.replace('A', ALL);
        let known = format!("{ALL}KE");
        text.chars()
            .all(|class| known.contains(class))
            .then(|| Self(known.chars().filter(|&class| text.contains(class)).collect()))
    }

    pub fn any(&self) -> bool {
        self.0.contains(['K', 'E'])
    }

    pub fn text(&self) -> String {
        self.0.replace(ALL, "A")
    }

    /// The channels and payloads for one event.
    pub(super) fn messages(&self, database: u32, event: &Event) -> Vec<(Bytes, Bytes)> {
        let then = match event.verb.describe() {
            _ if event.verb == Verb::SetExpiring => Some(Verb::Expire),
            _ if event.verb == Verb::StreamAddTrimming => Some(Verb::StreamTrim),
            (_, 'h' | 's' | 'z' | 'l') if event.removed => Some(Verb::Delete),
            _ => None,
        };
        let mut messages = Vec::new();
        for (name, _) in [event.verb].into_iter().chain(then).map(Verb::describe).filter(|it| self.0.contains(it.1)) {
            let by_key = || ([format!("__keyspace@{database}__:").as_bytes(), &event.key].concat().into(), name.into());
            messages.extend(self.0.contains('K').then(by_key));
            messages.extend(
                self.0.contains('E').then(|| (format!("__keyevent@{database}__:{name}").into(), event.key.clone())),
            );
        }
        messages
    }
}

pub(super) fn is_keyspace(name: &[u8]) -> bool {
    name.starts_with(b"__key")
}

/// Whether the pattern could match the channel of an event, as far as its plain start tells.
pub(super) fn may_match(pattern: &[u8]) -> bool {
    let plain = pattern.iter().position(|byte| b"*?[\\".contains(byte));
    is_keyspace(pattern) || plain.is_some_and(|end| b"__key".starts_with(&pattern[..end]))
}

/// Whether a channel or pattern may be for the cache: it names one of its databases, or none in particular.
pub(super) fn may_cover(name: &[u8], cache: &Cache) -> bool {
    let after = name.split(|&byte| byte == b'@').nth(1).and_then(|rest| rest.split(|&byte| byte == b'_').next());
    let Some(named) = after.and_then(larder_values::integer) else { return cache.has_databases() };
    cache.settings.redis_database.map(i64::from) == Some(named)
        || BuiltIn::new(named).is_some_and(|database| cache.hosted.all.contains(database))
}

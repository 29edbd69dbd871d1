//! The commands that make a value anew, for one that is too large to restore at once.

use crate::{
    Held, Kind, Value,
    hash::deadlines,
    stream::{
        self, Id,
        entries::{self, Head},
        groups::Group,
    },
    string::text,
};

/// A command is closed once it has this many bytes, or words.
const BATCH: (usize, usize) = (64 << 10, 1000);

struct Writer<'a, F> {
    key: &'a [u8],
    emit: F,
}

impl<F: FnMut(Vec<Vec<u8>>)> Writer<'_, F> {
    /// The key follows the words of `name`.
    fn say<W: AsRef<[u8]>>(&mut self, name: &str, rest: impl IntoIterator<Item = W>) {
        let head = name.split(' ').map(str::as_bytes).chain([self.key]).map(<[u8]>::to_vec);
        (self.emit)(head.chain(rest.into_iter().map(|word| word.as_ref().to_vec())).collect());
    }

    fn collection(&mut self, value: &Value, name: &str) {
        let mut words = Vec::new();
        let mut bytes = 0;
        value.each(|first, second| {
            match value.kind() {
                Kind::Hash => words.extend([first.to_vec(), second.to_vec()]),
                Kind::SortedSet => words.extend([second.to_vec(), first.to_vec()]),
                _ => words.push(first.to_vec()),
            }
            bytes += first.len() + second.len();
            if bytes >= BATCH.0 || words.len() >= BATCH.1 {
                self.say(name, std::mem::take(&mut words));
                bytes = 0;
            }
        });
        if !words.is_empty() {
            self.say(name, words);
        }
        for field in value.elements().all().map(|row| row.first()).take_while(|_| value.next_deadline().is_some()) {
            if let Some(at) = deadlines::of(value, field) {
                self.say("HPEXPIREAT", [at.to_string().as_bytes(), b"FIELDS", b"1", &field.text()]);
            }
        }
    }

    fn group(&mut self, stream: &Value, group: Group) {
        let last = group.last.to_string();
        let read = group.read.map_or(-1, |read| read as i64).to_string();
        self.say("XGROUP CREATE", [group.name, last.as_bytes(), b"ENTRIESREAD", read.as_bytes()]);
        for consumer in group.consumers(stream) {
            self.say("XGROUP CREATECONSUMER", [group.name, consumer.name]);
        }
        for it in group.pending(stream, None, Id::MIN, Id::MAX) {
            let terms = format!("0 {} TIME {} RETRYCOUNT {} FORCE JUSTID", it.id, it.delivered_at, it.deliveries);
            self.say("XCLAIM", [group.name, it.consumer].into_iter().chain(terms.split(' ').map(str::as_bytes)));
        }
    }

    fn stream(&mut self, stream: &Value) {
        for entry in stream::rows(stream) {
            let cells = entries::cells(stream, entry).into_iter().map(|cell| cell.text().to_vec());
            self.say("XADD", [Id::of_entry(entry).to_string().into_bytes()].into_iter().chain(cells));
        }
        if stream.count() == 0 {
            self.say("XADD", "MAXLEN 0 0-1 - -".split(' '));
        }
        let Head { last, added, last_deleted } = Head::of(stream);
        self.say("XSETID", format!("{last} ENTRIESADDED {added} MAXDELETEDID {last_deleted}").split(' '));
        for group in Group::all(stream) {
            self.group(stream, group);
        }
    }
}

/// Gives `emit` the words of each. The key must not be there yet.
pub fn commands(key: &[u8], value: &Value, emit: impl FnMut(Vec<Vec<u8>>)) {
    let mut writer = Writer { key, emit };
    match value.kind() {
        Kind::String => {
            for start in (0..value.count().max(1)).step_by(BATCH.0) {
                writer.say("APPEND", [text::read(Held::Open(value), start..value.count().min(start + BATCH.0))]);
            }
        }
        Kind::Hash => writer.collection(value, "HSET"),
        Kind::Set => writer.collection(value, "SADD"),
        Kind::SortedSet => writer.collection(value, "ZADD"),
        Kind::List => writer.collection(value, "RPUSH"),
        Kind::Stream => writer.stream(value),
    }
}

//! The commands that speak of one consumer group.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    entries::{self, Head, Id},
    groups::{Consumer, Group, Pending},
    info, no_such_key, read,
};
use crate::{Bounds, Editor, Failure, Meaning, Reply, Token, Value, Verb, out::Out};

/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const ATTEMPTS: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCommand {
    pub group: Bytes,
    /// For the actions that have one.
    pub consumer: Option<Bytes>,
    pub action: GroupAction,
}

/// Times are in milliseconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupAction {
    Create {
        start: Start,
        makes_stream: bool,
    },
    Move(Start),
    Destroy,
    AddConsumer,
    RemoveConsumer,
    /// Fails as `Read` would.
    Check,
    /// New entries, or the consumer's own pending ones `after` an id.
    Read {
        after: Option<Id>,
        count: u64,
        is_acknowledged: bool,
    },
    Acknowledge(Vec<Id>),
    Summarise,
    ListPending {
        from: Id,
        to: Id,
        count: u64,
        idle: u64,
    },
    Claim {
        ids: Vec<Id>,
        terms: Claim,
        last: Id,
    },
    ClaimFrom {
        from: Id,
        count: u64,
        terms: Claim,
    },
    DescribeConsumers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    /// `None` is the stream's last id.
    pub after: Option<Id>,
    pub read: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// Only entries that have waited this long.
    pub idle: u64,
    pub delivered_at: Option<u64>,
    pub deliveries: Option<u64>,
    /// Also entries that are not pending.
    pub forces: bool,
    pub only_ids: bool,
}

/// One consumer's call.
struct Visit<'a, 'e> {
    it: &'a mut Editor<'e>,
    /// The stream as it was.
    before: &'a Value,
    group: Group<'a>,
    consumer: Consumer<'a>,
    now: u64,
    out: Out,
}

impl Visit<'_, '_> {
    fn deliver(&mut self, id: Id, delivered_at: u64, deliveries: u64) {
        self.group.deliver(self.it, Pending { id, consumer: self.consumer.name, delivered_at, deliveries });
    }

    fn read_new(&mut self, count: u64, is_acknowledged: bool) {
        let ids = read(&mut self.out, self.before, self.group.last, count);
        for &id in &ids {
            self.group.advance(self.before, id);
            if !is_acknowledged {
                self.deliver(id, self.now, 1);
                self.consumer.active_at = Some(self.now);
            }
        }
        if !ids.is_empty() {
            self.group.save(self.it);
        }
    }

    fn read_own(&mut self, after: Id, count: u64) {
        let opened = self.out.open();
        let mut given = 0;
        let from = after.next().unwrap_or(Id::MAX);
        for pending in self.group.pending(self.before, Some(self.consumer.name), from, Id::MAX).take(count as usize) {
            if let (_, Some(entry)) = entries::find(self.before, pending.id) {
                entries::write(&mut self.out, self.before, entry);
                self.deliver(pending.id, self.now, pending.deliveries.saturating_add(1));
            } else {
                self.out.array(2).text(pending.id.to_string()).push(Token::NullArray);
            }
            given += 1;
            if self.out.has_plenty() {
                break;
            }
        }
        self.out.close(opened, given);
    }

    /// Whether it has claimed the entry, or `None` if that has been deleted, and so is pending no longer.
    fn claim(&mut self, id: Id, terms: Claim) -> Option<bool> {
        let Some(entry) = entries::find(self.before, id).1 else {
            self.group.acknowledge(self.it, id);
            return None;
        };
        let deliveries = match self.group.find_pending(self.it, id) {
            Some(pending) if self.now.saturating_sub(pending.delivered_at) >= terms.idle => pending.deliveries,
            None if terms.forces => 1,
            _ => return Some(false),
        };
        let deliveries = terms.deliveries.unwrap_or(deliveries.saturating_add((!terms.only_ids).into()));
        self.deliver(id, terms.delivered_at.map_or(self.now, |at| at.min(self.now)), deliveries);
        self.consumer.active_at = Some(self.now);
        if terms.only_ids {
            self.out.text(id.to_string());
        } else {
            entries::write(&mut self.out, self.before, entry);
        }
        Some(true)
    }

    fn claim_each(&mut self, ids: &[Id], terms: Claim, last: Id) {
        if last > self.group.last {
            Group { last, ..self.group }.save(self.it);
        }
        let opened = self.out.open();
        let count = ids.iter().filter(|&&id| self.claim(id, terms) == Some(true)).count();
        self.out.close(opened, count);
    }

    fn claim_from(&mut self, from: Id, count: usize, terms: Claim) {
        let mut ids = self.group.pending(self.before, None, from, Id::MAX).map(|pending| pending.id);
        let cursor = self.out.array(3).open();
        let opened = self.out.open();
        let mut claimed = 0;
        let mut deleted = Vec::new();
        for id in ids.by_ref().take(count.saturating_mul(ATTEMPTS)) {
            match self.claim(id, terms) {
                Some(is_claimed) => claimed += usize::from(is_claimed),
                None => deleted.push(id),
            }
            if claimed + deleted.len() >= count || self.out.has_plenty() {
                break;
            }
        }
        self.out.replace(cursor, Token::Bulk(ids.next().unwrap_or_default().to_string().into()));
        self.out.close(opened, claimed);
        self.out.array(deleted.len());
        for id in deleted {
            _ = self.out.text(id.to_string());
        }
    }
}

impl GroupCommand {
    /// What comes of it if the stream has no such group.
    fn without_group(&self, has_stream: bool, key: &[u8]) -> Result<Reply, Failure> {
        use GroupAction::*;
        let [key, group] = [key, &self.group].map(|name| String::from_utf8_lossy(&name[..name.len().min(256)]));
        Err(match self.action {
            Acknowledge(_) => return Ok(Reply::Integer(0)),
            Destroy if has_stream => return Ok(Reply::Integer(0)),
            DescribeConsumers if !has_stream => no_such_key(),
            Create { .. } | Move(_) | Destroy | AddConsumer | RemoveConsumer if !has_stream => Failure::worded(
                "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the \
                 MKSTREAM option to create an empty stream automatically.",
            ),
            Move(_) | AddConsumer | RemoveConsumer | DescribeConsumers => {
                Failure::worded(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
            }
            Check | Read { .. } => Failure::worded(format!(
                "NOGROUP No such key '{key}' or consumer group '{group}' in XREADGROUP with GROUP option"
            )),
            _ => Failure::worded(format!("NOGROUP No such key '{key}' or consumer group '{group}'")),
        })
    }

    fn start(&self, it: &mut Editor, start: Start, verb: Verb) -> Reply {
        let head = Head::of(it);
        head.save(it);
        Group { name: &self.group, last: start.after.unwrap_or(head.last), read: start.read }.save(it);
        it.call(verb);
        Reply::Flag(true)
    }

    fn visit(&self, it: &mut Editor, group: Group, bounds: Bounds) -> Result<Reply, Failure> {
        let name = self.consumer.as_deref().unwrap_or_default();
        let before = Value::clone(it);
        let now = bounds.now;
        let known = group.consumer(it, name);
        it.call(if known.is_some() { Verb::Silent } else { Verb::ConsumerCreate });
        let consumer = Consumer { name, seen_at: now, active_at: known.and_then(|known| known.active_at) };
        let mut visit = Visit { it, before: &before, group, consumer, now, out: Out::new(bounds) };
        match self.action {
            GroupAction::Read { after: None, count, is_acknowledged } => visit.read_new(count, is_acknowledged),
            GroupAction::Read { after: Some(after), count, .. } => visit.read_own(after, count),
            GroupAction::Claim { ref ids, terms, last } => visit.claim_each(ids, terms, last),
            GroupAction::ClaimFrom { from, count, terms } => visit.claim_from(from, count as usize, terms),
            _ if known.is_some() => return Ok(Reply::Integer(0)),
            _ => _ = visit.out.integer(1),
        }
        group.save_consumer(visit.it, visit.consumer);
        visit.out.into_tokens()
    }
}

impl Meaning for GroupCommand {
    fn is_read(&self) -> bool {
        use GroupAction::*;
        matches!(self.action, Check | Summarise | ListPending { .. } | DescribeConsumers)
    }

    fn size(&self) -> usize {
        let ids = match &self.action {
            GroupAction::Acknowledge(ids) | GroupAction::Claim { ids, .. } => size_of_val(&**ids),
            _ => 0,
        };
        self.group.len() + self.consumer.as_ref().map_or(0, Bytes::len) + ids
    }

    fn drains(&self) -> bool {
        matches!(self.action, GroupAction::Read { .. } | GroupAction::Claim { .. } | GroupAction::ClaimFrom { .. })
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        let found = Group::find(it, &self.group);
        let mut out = Out::new(bounds);
        let Some(group) = found else {
            return match self.action {
                GroupAction::Create { start, makes_stream } if makes_stream || it.exists() => {
                    Ok(self.start(it, start, Verb::GroupCreate))
                }
                _ => self.without_group(it.exists(), bounds.key),
            };
        };
        match self.action {
            GroupAction::Create { .. } => return Err(Failure::worded("BUSYGROUP Consumer Group name already exists")),
            GroupAction::Move(start) => return Ok(self.start(it, start, Verb::GroupSetId)),
            GroupAction::Check => return Ok(Reply::Flag(true)),
            GroupAction::Destroy => {
                it.call(Verb::GroupDestroy);
                group.destroy(it);
                out.integer(1);
            }
            GroupAction::RemoveConsumer => {
                it.call(Verb::ConsumerDelete);
                out.integer(group.remove_consumer(it, self.consumer.as_deref().unwrap_or_default()));
            }
            GroupAction::Acknowledge(ref ids) => {
                _ = out.integer(ids.iter().filter(|&&id| group.acknowledge(it, id)).count())
            }
            GroupAction::Summarise => info::summary(&mut out, it, group),
            GroupAction::ListPending { from, to, count, idle } => {
                let all = group.pending(it, self.consumer.as_deref(), from, to);
                let waited = |pending: &Pending| bounds.now.saturating_sub(pending.delivered_at);
                out.each(all.filter(|pending| waited(pending) >= idle).take(count as usize), |out, pending| {
                    out.array(4).text(pending.id.to_string()).bytes(pending.consumer);
                    out.integer(waited(&pending)).integer(pending.deliveries);
                });
            }
            GroupAction::DescribeConsumers => info::consumers(&mut out, it, group, bounds.now),
            _ => return self.visit(it, group, bounds),
        }
        out.into_tokens()
    }
}

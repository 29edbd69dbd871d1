//! Commands that take from the first key that has something, move an element, or read streams. Most can block.

use bytes::Bytes;
use larder_partition::{Command, Operation};
use larder_values::{Failure, HashCommand, Kind, Reply, SortedCommand};
use larder_values::{
    Wanted,
    list::{End, ListCommand},
    stream::{GroupAction, GroupCommand, Id, StreamCommand},
};

use crate::{Frame, Keys, Shape, commands::streams::strict_id, failed, plan::step};

#[derive(Clone, Debug)]
pub struct Take(pub(crate) Taking);

#[derive(Clone, Debug)]
pub(crate) enum Taking {
    First(Vec<Bytes>, Popping),
    ListMove { from: Bytes, to: Bytes, ends: [End; 2] },
    SetMove { from: Bytes, to: Bytes, member: Bytes },
    Streams(Vec<(Bytes, Position)>, Reading),
}

/// From a list or a sorted set, of which the right end has the highest scores.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Popping {
    pub kind: Kind,
    pub end: End,
    /// With a count, the elements come in an array of their own.
    pub count: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Position {
    After(Id),
    /// Whatever comes from now on, the last that is there, and what the group has not been given.
    End,
    Last,
    New,
}

#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub count: u64,
    /// With the consumer.
    pub group: Option<[Bytes; 2]>,
    pub is_acknowledged: bool,
}

impl Popping {
    async fn pop(self, keys: &mut impl Keys, key: &Bytes) -> Result<Option<Frame>, Frame> {
        let count = self.count.unwrap_or(1);
        let end = self.end;
        let (command, shape) = match self.kind {
            Kind::List => (Command::List(ListCommand::Pop { end, count }), Shape::Plain),
            _ => {
                (Command::Sorted(Box::new(SortedCommand::Pop { count, highest: end == End::Right })), Shape::FlatScored)
            }
        };
        let Frame::Array(mut popped) = shape.frame(step(keys, None, key, command).await?) else { return Ok(None) };
        if popped.is_empty() {
            return Ok(None);
        }
        if self.count.is_some() {
            let pairs = || popped.chunks(2).map(|pair| Frame::Array(pair.into())).collect();
            popped = vec![Frame::Array(if self.kind == Kind::List { popped } else { pairs() })];
        }
        popped.insert(0, Frame::Bulk(key.clone()));
        Ok(Some(Frame::Array(popped)))
    }
}

/// A copy ends a page of entries once that has a quarter of the largest reply, which is never less than this.
const FULL_PAGE: usize = 256 << 10;

/// Up to `count` entries of a stream, from as many pages as that takes.
async fn read_after(keys: &mut impl Keys, key: &Bytes, mut after: Id, count: u64) -> Result<Option<Frame>, Frame> {
    let mut entries = Vec::new();
    let mut bytes = 0;
    loop {
        let command = StreamCommand::Read { after, count: count - entries.len() as u64 };
        let reply = step(keys, None, key, Command::Stream(Box::new(command))).await?;
        let may_have_more = reply.size() >= FULL_PAGE;
        bytes += reply.size();
        if bytes > keys.limit() / 2 {
            return Err(Failure::ReplyTooLong(keys.limit() / 2).into());
        }
        if let Frame::Array(page) = Shape::Plain.frame(reply) {
            entries.extend(page);
        }
        match entries.last() {
            Some(Frame::Array(entry))
                if may_have_more
                    && (entries.len() as u64) < count
                    && let Some(Frame::Bulk(id)) = entry.first() =>
            {
                after = strict_id(id)?
            }
            Some(_) => return Ok(Some(Frame::Array(entries))),
            None => return Ok(None),
        }
    }
}

impl Reading {
    fn of_group(&self, action: GroupAction) -> Option<Command> {
        let [group, consumer] = self.group.clone()?;
        Some(Command::Group(Box::new(GroupCommand { group, consumer: Some(consumer), action })))
    }

    /// The entries, unless there are none to speak of. The position is fixed, if it depended on the moment.
    async fn read(&self, keys: &mut impl Keys, key: &Bytes, position: &mut Position) -> Result<Option<Frame>, Frame> {
        let count = self.count;
        let is_acknowledged = self.is_acknowledged;
        let stream = |it| Command::Stream(Box::new(it));
        let after = if let Position::After(id) = *position { Some(id) } else { None };
        let command = match (self.of_group(GroupAction::Read { after, count, is_acknowledged }), after) {
            (Some(command), _) => command,
            (None, Some(after)) => return read_after(keys, key, after, count).await,
            (None, None) => {
                let Reply::Value(Some(last)) = step(keys, None, key, stream(StreamCommand::LastId)).await? else {
                    return Ok(None);
                };
                if std::mem::replace(position, Position::After(strict_id(&last)?)) == Position::End {
                    return Ok(None);
                }
                stream(StreamCommand::Range { from: Id::MIN, to: Id::MAX, reverse: true, count: Some(1) })
            }
        };
        let entries = Shape::Plain.frame(step(keys, None, key, command).await?);
        let is_history = self.group.is_some() && after.is_some();
        Ok(Some(entries).filter(|entries| is_history || *entries != Frame::Array(Vec::new())))
    }

    async fn read_all(&self, keys: &mut impl Keys, streams: &mut [(Bytes, Position)]) -> Result<Option<Frame>, Frame> {
        // Nothing is to be delivered by a command that fails.
        if let Some(check) = self.of_group(GroupAction::Check).filter(|_| streams.len() > 1) {
            for (key, _) in &*streams {
                step(keys, None, key, check.clone()).await?;
            }
        }
        let mut found = Vec::new();
        for (key, position) in streams {
            found.extend(
                self.read(keys, key, position).await?.into_iter().flat_map(|all| [Frame::Bulk(key.clone()), all]),
            );
        }
        Ok((!found.is_empty()).then_some(Frame::Keyed(found)))
    }
}

/// Fails if `to` is of another kind, unless `from` is missing. Returns whether to go on.
async fn can_receive(keys: &mut impl Keys, from: &Bytes, to: &Bytes, kind: Kind) -> Result<bool, Frame> {
    match step(keys, None, to, Command::Kind).await? {
        Reply::Kind(Some(other)) if other != kind => match step(keys, None, from, Command::Exists).await? {
            Reply::Flag(false) => Ok(false),
            _ => Err(failed(&Failure::WrongKind)),
        },
        _ => Ok(true),
    }
}

/// Gives `to` what has been taken, or if that refuses it gives it back. A program is not undone by one command's error.
async fn hand_over(keys: &mut impl Keys, [(to, give), (from, give_back)]: [(&Bytes, Command); 2]) -> Result<(), Frame> {
    let Err(error) = step(keys, None, to, give).await else { return Ok(()) };
    _ = keys.run(None, Operation { key: from.clone(), command: give_back }).await;
    Err(error)
}

async fn move_element(keys: &mut impl Keys, from: &Bytes, to: &Bytes, ends: [End; 2]) -> Result<Option<Frame>, Frame> {
    let pop = Command::List(ListCommand::Pop { end: ends[0], count: 1 });
    let push = |end, element: &Bytes| {
        Command::List(ListCommand::Push { end, elements: vec![element.clone()], if_there: false })
    };
    // Within one list the push comes first, or a list of one element would be deleted and lose its TTL.
    if from == to {
        let peek = Command::List(ListCommand::Get(-i64::from(ends[0] == End::Right)));
        let Reply::Value(Some(element)) = step(keys, None, from, peek).await? else { return Ok(None) };
        step(keys, None, to, push(ends[1], &element)).await?;
        return step(keys, None, from, pop).await.map(|_| Some(Frame::Bulk(element)));
    }
    if !can_receive(keys, from, to, Kind::List).await? {
        return Ok(None);
    }
    let Frame::Bulk(element) = Shape::First.frame(step(keys, None, from, pop).await?) else { return Ok(None) };
    hand_over(keys, [(to, push(ends[1], &element)), (from, push(ends[0], &element))]).await?;
    Ok(Some(Frame::Bulk(element)))
}

async fn move_member(keys: &mut impl Keys, from: &Bytes, to: &Bytes, member: &Bytes) -> Result<Option<Frame>, Frame> {
    let members = vec![member.clone()];
    let moved = Frame::Integer(1);
    if from == to {
        return Ok(Some(
            Shape::Exists.frame(step(keys, None, from, Command::Members(HashCommand::Get(members))).await?),
        ));
    }
    if !can_receive(keys, from, to, Kind::Set).await?
        || step(keys, None, from, Command::Members(HashCommand::Delete(members))).await? == Reply::Integer(0)
    {
        return Ok(None);
    }
    let add = || Command::Members(HashCommand::Set { pairs: vec![(member.clone(), Bytes::new())], replace: false });
    hand_over(keys, [(to, add()), (from, add())]).await.map(|()| Some(moved))
}

impl Take {
    pub fn keys(&self) -> Vec<&Bytes> {
        match &self.0 {
            Taking::First(keys, _) => keys.iter().collect(),
            Taking::ListMove { from, to, .. } | Taking::SetMove { from, to, .. } => vec![from, to],
            Taking::Streams(streams, _) => streams.iter().map(|(key, _)| key).collect(),
        }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.0, Taking::Streams(_, Reading { group: None, .. }))
    }

    pub fn is_on_streams(&self) -> bool {
        matches!(self.0, Taking::Streams(..))
    }

    /// For a pop from several keys: the same from the first alone.
    pub fn at_first(&self) -> Option<Self> {
        if let Taking::First(keys, _) = &self.0 { keys.first().map(|key| self.at(key)) } else { None }
    }

    pub fn outlasts_other_kinds(&self) -> bool {
        matches!(self.0, Taking::First(..) | Taking::Streams(_, Reading { group: None, .. }))
    }

    /// The reply, if there was anything to take.
    pub async fn attempt(&mut self, keys: &mut impl Keys) -> Result<Option<Frame>, Frame> {
        match &mut self.0 {
            Taking::First(names, popping) => {
                for key in names {
                    if let Some(frame) = popping.pop(keys, key).await? {
                        return Ok(Some(frame));
                    }
                }
                Ok(None)
            }
            Taking::ListMove { from, to, ends } => move_element(keys, from, to, *ends).await,
            Taking::SetMove { from, to, member } => move_member(keys, from, to, member).await,
            Taking::Streams(streams, reading) => reading.read_all(keys, streams).await,
        }
    }

    /// The reply if there was not, and it is not to wait.
    pub fn nothing(&self) -> Frame {
        match self.0 {
            Taking::ListMove { .. } => Frame::Null,
            Taking::SetMove { .. } => Frame::Integer(0),
            _ => Frame::NullArray,
        }
    }

    /// What to wait for after an attempt has found nothing.
    pub fn awaited(&self) -> Vec<(Bytes, Wanted)> {
        match &self.0 {
            Taking::First(keys, popping) => keys.iter().map(|key| (key.clone(), Wanted::Kind(popping.kind))).collect(),
            Taking::ListMove { from, .. } => vec![(from.clone(), Wanted::Kind(Kind::List))],
            Taking::SetMove { .. } => Vec::new(),
            Taking::Streams(streams, reading) => {
                let wanted = |position: Position| match (&reading.group, position) {
                    (Some([group, _]), _) => Wanted::ForGroup(group.clone()),
                    (None, Position::After(id)) => Wanted::EntryAfter(id),
                    (None, _) => Wanted::EntryAfter(Id::MIN),
                };
                streams.iter().map(|(key, position)| (key.clone(), wanted(*position))).collect()
            }
        }
    }

    /// The same, for the one key at which its client has been woken.
    pub fn at(&self, key: &Bytes) -> Self {
        Self(match &self.0 {
            Taking::First(_, popping) => Taking::First(vec![key.clone()], *popping),
            Taking::Streams(streams, reading) => Taking::Streams(
                streams.iter().filter(|(other, _)| other == key).take(1).cloned().collect(),
                reading.clone(),
            ),
            other => other.clone(),
        })
    }
}

//! The commands that a script calls.

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
};

use bytes::Bytes;

use super::{Script, machine};
use crate::{Access, Frame, Group, Halt, Keys, Plan, Run, lookup, words::refusal};

/// What a published message takes besides its channel and payload.
const MESSAGE_BYTES: usize = 64;

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Lua cannot be left in the middle of a call, so the thread waits. Within one partition nothing ever has to. Unlike
/// an executor's, this may be nested.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    let mut waker = None;
    loop {
        match future.as_mut().poll(&mut Context::from_waker(waker.as_ref().unwrap_or(Waker::noop()))) {
            Poll::Ready(output) => return output,
            Poll::Pending if waker.is_some() => thread::park(),
            Poll::Pending => waker = Some(Arc::new(Unpark(thread::current())).into()),
        }
    }
}

fn publish(run: &mut Run, is_to_shard: bool, channel: &Bytes, message: &Bytes) -> Frame {
    run.published_bytes += MESSAGE_BYTES + channel.len() + message.len();
    if is_to_shard { &mut run.published_to_shards } else { &mut run.published }
        .push((channel.clone(), message.clone()));
    Frame::Integer(0)
}

fn call(words: &[Bytes], read_only: bool, run: &mut Run, keys: &mut impl Keys) -> Result<Frame, Frame> {
    if words.is_empty() {
        return Err(refusal("Please specify at least one argument for this redis lib call"));
    }
    let spec = lookup(words).map_err(|error| match error {
        Frame::Error(text) if text.starts_with("ERR unknown") => refusal("Unknown Redis command called from script"),
        _ => refusal("Wrong number of args calling Redis command from script"),
    })?;
    let not_allowed = || Err(refusal("This Redis command is not allowed from script"));
    let no_writes = || Err(refusal("Write commands are not allowed from read-only scripts."));
    match (spec.name, &words[1..]) {
        _ if spec.group == Group::Script => not_allowed(),
        ("ping", []) => Ok(Frame::simple("PONG")),
        ("ping" | "echo", [text]) => Ok(Frame::Bulk(text.clone())),
        ("time", _) => {
            Ok(Frame::Array([run.now / 1000, run.now % 1000 * 1000].map(|part| Frame::bulk(part.to_string())).into()))
        }
        (name @ ("publish" | "spublish"), [channel, message]) => Ok(publish(run, name == "spublish", channel, message)),
        (_, args) if spec.is_planned() => match spec.plan(args, run.now)? {
            plan if read_only && !plan.is_read() => no_writes(),
            plan => block_on(Plan::evaluate(plan, keys)),
        },
        _ if read_only && spec.access == Access::Write => no_writes(),
        ("select" | "info" | "pubsub" | "wait", _) => block_on(keys.beyond(spec, words)),
        _ if spec.is_walk() => block_on(keys.beyond(spec, words)),
        _ => not_allowed(),
    }
}

/// `lists` are the keys and the other arguments.
pub(crate) fn run(
    (script, lists): (&Script, [Vec<Bytes>; 2]),
    read_only: bool,
    run: &mut Run,
    keys: &mut impl Keys,
) -> Result<Frame, Halt> {
    let protocol = run.protocol;
    let mut work = run.work;
    let memory = run.memory;
    let mut command = |words: &[Bytes]| {
        let frame = call(words, read_only, run, keys).unwrap_or_else(|error| error);
        if run.published_bytes > memory {
            return Err(Halt::Published(memory));
        }
        if keys.is_halted() { Err(Halt::Elsewhere) } else { Ok(frame) }
    };
    let result = machine::run((script, lists), protocol, (&mut work, memory), &mut command);
    run.work = work;
    result
}

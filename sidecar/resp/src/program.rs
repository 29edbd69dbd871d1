//! Commands that a partition's primary runs as one: a transaction, a script, or one command with several keys.

use bytes::Bytes;
use futures::FutureExt;
use larder_replication::{Operation, Reply};
use serde::{Deserialize, Serialize};

use crate::{Frame, Keys, Plan, Protocol, lookup, script};

/// It crosses peer links in postcard, as [`Outcome`] does, so neither may change.
#[derive(Serialize, Deserialize)]
pub struct Program {
    pub protocol: Protocol,
    pub commands: Vec<Vec<Bytes>>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// One for each command, as the client is to get it.
    pub replies: Vec<Bytes>,
    /// The channels and messages that scripts have published, which go out once the changes are committed.
    pub published: Vec<(Bytes, Bytes)>,
}

impl Program {
    pub fn encode(&self) -> Bytes {
        postcard::to_stdvec(self).expect("plain data always encodes").into()
    }
}

impl Outcome {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

/// The keys of one partition, which answer at once, and [`Keys::limit`].
pub(crate) struct Partition<'a>(pub &'a mut dyn FnMut(Operation) -> Reply, pub usize);

impl Keys for Partition<'_> {
    async fn run(&mut self, database: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        match database {
            None => Ok(self.0(operation)),
            Some(_) => Err(Frame::error("ERR a transaction or script cannot reach another database")),
        }
    }

    fn limit(&self) -> usize {
        self.1
    }
}

impl Partition<'_> {
    pub fn evaluate(&mut self, plan: Plan) -> Frame {
        plan.evaluate(self).now_or_never().expect("nothing here waits").unwrap_or_else(|error| error)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Interpreter {
    /// The bytes that a script may take.
    pub memory: usize,
}

impl larder_replication::Interpreter for Interpreter {
    fn run(&self, program: &[u8], now: u64, keys: &mut dyn FnMut(Operation) -> Reply) -> Result<Bytes, String> {
        let program: Program =
            postcard::from_bytes(program).map_err(|_| "the key's primary cannot read the program")?;
        let (mut outcome, mut keys, began) =
            (Outcome::default(), Partition(keys, 8 * self.memory), std::time::Instant::now());
        let mut room = 4 * self.memory;
        for words in program.commands.iter().filter(|words| !words.is_empty()) {
            let frame = match lookup(words).and_then(|spec| spec.plan(&words[1..], now)) {
                Ok(Plan::Script { source, keys: names, args, read_only }) => {
                    let limits = script::Limits { memory: self.memory, began, read_only, now };
                    script::run(&source, [names, args], limits, &mut keys, &mut outcome.published)?
                }
                plan => plan.map_or_else(|error| error, |plan| keys.evaluate(plan)),
            };
            let mut written = Vec::new();
            frame.write(program.protocol, &mut written);
            let too_long = || format!("the replies of a transaction or script may take {} bytes", 4 * self.memory);
            room = room.checked_sub(written.len()).ok_or_else(too_long)?;
            outcome.replies.push(written.into());
        }
        Ok(postcard::to_stdvec(&outcome).expect("plain data always encodes").into())
    }
}

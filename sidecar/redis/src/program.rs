//! Commands that run as one: a transaction, a script, or one command with several keys.

use std::time::Duration;

use bytes::Bytes;
use larder_partition::Operation;
use larder_values::{Failure, Reply};
use serde::{Deserialize, Serialize};

use crate::{
    Frame, Group, Keys, LONG_WORK, Plan, Protocol, Spec, failed, lookup,
    script::{self, Work, block_on},
};

/// What scripts may do on the thread of their partition's primary, before they begin again as a transaction.
const BEFORE_LEAVING: Duration = Duration::from_millis(10);

/// For a partition's primary. A program crosses peer links in postcard, as [`Outcome`] does.
#[derive(Serialize, Deserialize)]
pub struct Program {
    pub protocol: Protocol,
    pub commands: Vec<Vec<Bytes>>,
}

/// Channels, each with a message.
type Messages = Vec<(Bytes, Bytes)>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// One for each command, as the client is to get it.
    pub replies: Vec<Bytes>,
    /// What scripts have published, which goes out once the changes are committed.
    pub published: Messages,
    pub published_to_shards: Messages,
}

fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("plain data always encodes").into()
}

impl Program {
    pub fn encode(&self) -> Bytes {
        encode(self)
    }
}

impl Outcome {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

/// Why a program is undone.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    #[error("the script ran for over {0:?}, and none of its changes were made")]
    Work(Duration),
    #[error("the script took over {0} bytes, and none of its changes were made")]
    Memory(usize),
    #[error("the replies of a transaction or script may take {0} bytes; nothing was changed")]
    Replies(usize),
    #[error("the script published over {0} bytes, and none of its changes were made")]
    Published(usize),
    #[error("the script failed ({0}), and none of its changes were made")]
    Broken(String),
    /// The program's [`Keys`] know why.
    #[error("the program was undone")]
    Elsewhere,
}

/// One attempt at a program.
pub struct Run {
    pub(crate) protocol: Protocol,
    /// Unix milliseconds.
    pub(crate) now: u64,
    pub(crate) memory: usize,
    pub(crate) work: Work,
    pub(crate) published: Messages,
    pub(crate) published_to_shards: Messages,
    pub(crate) published_bytes: usize,
    replies: Vec<Bytes>,
    reply_bytes: usize,
}

impl Run {
    /// `work` is what all its scripts may do.
    pub fn new(Interpreter { memory }: Interpreter, protocol: Protocol, now: u64, work: Duration) -> Self {
        Self {
            protocol,
            now,
            memory,
            work: Work::new(work),
            published: Vec::new(),
            published_to_shards: Vec::new(),
            published_bytes: 0,
            replies: Vec::new(),
            reply_bytes: 0,
        }
    }

    pub fn plan(&self, words: &[Bytes]) -> Result<Plan, Frame> {
        lookup(words)?.plan(&words[1..], self.now)
    }

    /// A script blocks the thread for as long as `keys` makes it wait.
    pub async fn command(&mut self, plan: Result<Plan, Frame>, keys: &mut impl Keys) -> Result<(), Halt> {
        let frame = match plan {
            Ok(Plan::Script { source, keys: names, args, read_only }) => {
                script::run((&source, [names, args]), read_only, self, keys)?
            }
            Ok(plan) => plan.evaluate(keys).await.unwrap_or_else(|error| error),
            Err(error) => error,
        };
        if keys.is_halted() { Err(Halt::Elsewhere) } else { self.say(&frame) }
    }

    /// Adds the reply to the next command.
    pub fn say(&mut self, frame: &Frame) -> Result<(), Halt> {
        let mut written = Vec::new();
        frame.write(self.protocol, &mut written);
        self.reply_bytes += written.len();
        self.replies.push(written.into());
        if self.reply_bytes > 4 * self.memory { Err(Halt::Replies(4 * self.memory)) } else { Ok(()) }
    }

    pub fn finish(self) -> Outcome {
        Outcome { replies: self.replies, published: self.published, published_to_shards: self.published_to_shards }
    }
}

/// The keys of one partition, which answer at once.
struct Partition<'a> {
    run: &'a mut dyn FnMut(Operation) -> Reply,
    limit: usize,
    is_halted: bool,
    /// The program needs more than this partition, and must run as a transaction.
    has_left: bool,
}

impl Partition<'_> {
    fn leave(&mut self) -> Frame {
        self.has_left = true;
        failed(&Failure::Apart)
    }
}

impl Keys for Partition<'_> {
    async fn run(&mut self, database: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        if database.is_some() || self.has_left {
            return Err(self.leave());
        }
        let reply = (self.run)(operation);
        self.is_halted |= matches!(reply, Reply::Failed(Failure::Apart | Failure::Busy));
        Ok(reply)
    }

    fn limit(&self) -> usize {
        self.limit
    }

    fn copies_values(&self) -> bool {
        false
    }

    async fn compute<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce(usize) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Frame> {
        if bytes > LONG_WORK { Err(self.leave()) } else { Ok(work(self.limit)?) }
    }

    async fn beyond(&mut self, _: Spec, _: &[Bytes]) -> Result<Frame, Frame> {
        Err(self.leave())
    }

    fn is_halted(&self) -> bool {
        self.is_halted || self.has_left
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Interpreter {
    /// The bytes that a script may take.
    pub memory: usize,
}

impl larder_partition::Interpreter for Interpreter {
    fn run(&self, program: &[u8], now: u64, keys: &mut dyn FnMut(Operation) -> Reply) -> Result<Bytes, Failure> {
        let program: Program = postcard::from_bytes(program)
            .map_err(|_| Failure::Program("the key's primary cannot read the program".into()))?;
        let mut keys = Partition { run: keys, limit: 8 * self.memory, is_halted: false, has_left: false };
        let mut run = Run::new(*self, program.protocol, now, BEFORE_LEAVING);
        for words in program.commands.iter().filter(|words| !words.is_empty()) {
            let plan = run.plan(words);
            // The sender has found the script, which is yet to reach this member.
            if plan.is_err() && lookup(words).is_ok_and(|spec| spec.group == Group::Script) {
                return Err(Failure::Apart);
            }
            match block_on(run.command(plan, &mut keys)) {
                Ok(()) => {}
                Err(halt) if keys.has_left || matches!(halt, Halt::Work(_)) => return Err(Failure::Apart),
                Err(halt) => return Err(Failure::Program(halt.to_string())),
            }
        }
        Ok(encode(&run.finish()))
    }
}

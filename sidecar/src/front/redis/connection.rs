//! One client: reads its commands, and hands each to the part that runs it.
//!
//! Commands on keys and messages gather in the batch. Any other waits for those, and is done before the next begins.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_redis::{
    Frame, Group, NotPlain, OK, Plan, Protocol, Spec, lookup,
    parser::{Parsed, Parser, Refusal, Request},
    words::{lower, number, refusal, syntax_error, timeout, wrong_arity},
};

use super::{
    blocking::{Stop, Waiter},
    burst,
    clients::{Client, Order, Status},
    command, config, login,
    multi::{Multi, Source},
    server::Server,
    slowlog::Timing,
    subscriptions::Subscriptions,
    tracking::Tracking,
    wire::{LARGE_HOLDING, ReplyMode, Wire},
};
use crate::{
    clock,
    core::Core,
    execute::{
        Action, Batch, Caller, Executor, Job, JobCommand, MAX_WINDOW, Purpose, Sink, channels, databases, scripts,
        walks,
    },
    front::limited::Limited,
    hub::Realm,
};

/// A batch of up to this many commands needs no memory beyond the connection's buffers.
const SHORT_BATCH: usize = 32;
/// How often an idle connection with a large transaction looks whether items need the memory.
const CHECK_MULTI: Duration = Duration::from_millis(20);

pub struct Connection<'a> {
    server: &'a Server,
    executor: &'a Executor,
    core: &'a Arc<Core>,
    /// What other connections know of this one.
    client: Arc<Client>,
    wire: Wire<'a>,
    batch: Batch,
    /// The number of the selected database.
    selected: i64,
    multi: Multi,
    subscriptions: Subscriptions,
    tracking: Tracking<'a>,
    timing: Timing,
    last_command: &'static str,
    /// Not while the commands of an `EXEC` run.
    may_block: bool,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.server.clients.remove(self.client.id);
    }
}

impl<'a> Connection<'a> {
    pub fn new(server: &'a Server, socket: Limited) -> Self {
        let core = server.executor.core();
        let subscriptions = Subscriptions::new(core);
        let wire = Wire::new(socket, &core.memory, subscriptions.inbox().clone());
        let id = core.metrics.redis_connections.inc() as usize + 1;
        let client = server.clients.add(id, subscriptions.inbox().clone(), wire.addresses());
        Self {
            server,
            executor: &server.executor,
            core,
            tracking: Tracking::new(core, client.clone()),
            client,
            wire,
            batch: Batch::default(),
            selected: 0,
            multi: Multi::new(core),
            subscriptions,
            timing: Timing::default(),
            last_command: "NULL",
            may_block: true,
        }
    }

    pub async fn converse(&mut self) -> io::Result<()> {
        let mut parser = Parser::default();
        parser.open_strings = self.core.memory.max_value() + 1..self.core.memory.max_collection() + 1;
        loop {
            // Boxed, so that an idle connection takes little memory.
            Box::pin(self.answer_input(&mut parser)).await?;
            tokio::task::consume_budget().await;
            if self.wire.is_closing {
                self.subscriptions.clear();
                return self.wire.close().await;
            }
            if self.multi.bytes() > LARGE_HOLDING && self.core.memory.work.is_overdrawn() {
                tracing::warn!(
                    bytes = self.multi.bytes(),
                    "an open transaction is discarded, since its memory is needed"
                );
                self.multi.spoil();
            }
            let is_open = tokio::select! {
                biased;
                order = self.client.order() => order != Order::Close,
                () = self.client.inbox.filled() => true,
                read = self.wire.receive(parser.awaited()) => read?,
                () = async { Box::pin(tokio::time::sleep(CHECK_MULTI)).await }, if self.multi.bytes() > LARGE_HOLDING => true,
            };
            if !is_open {
                return Ok(());
            }
        }
    }

    async fn answer_input(&mut self, parser: &mut Parser) -> io::Result<()> {
        self.take_commands(parser).await?;
        self.drain().await?;
        self.server.slow_log.finish(&mut self.timing, &self.client);
        self.subscriptions.deliver(&mut self.wire).await?;
        self.wire.send().await?;
        self.publish_status();
        Ok(())
    }

    /// Handles all the whole commands in the input. The last ones may be left in the batch.
    async fn take_commands(&mut self, parser: &mut Parser) -> io::Result<()> {
        while !self.wire.is_closing {
            if self.is_batch_full() {
                self.drain().await?;
            }
            if parser.is_between_commands() && self.takes_bursts() {
                match burst::take(self.core, self.selected, &mut self.wire, &mut self.batch, &mut self.timing) {
                    Ok(last) => {
                        self.last_command = last;
                        continue;
                    }
                    Err(NotPlain::Partial) => break,
                    Err(NotPlain::Other) => {}
                }
            }
            match parser.next(&mut self.wire.input) {
                Ok(Parsed::NeedsInput) => break,
                Ok(Parsed::NeedsMemory(bytes)) => {
                    Box::pin(self.find_memory(parser, bytes)).await?;
                    continue;
                }
                Ok(Parsed::Command(request)) => {
                    self.core.metrics.redis_commands.inc();
                    self.timing.note(|| request.words[..request.words.len().min(33)].into());
                    let done = self.handle(request).await;
                    self.say_if_refused(done)?;
                }
                Ok(Parsed::Refused(refusal)) => {
                    let error = self.unfit_for_queue(Frame::error(refusal));
                    self.batch.say(error);
                }
                Err(error) => {
                    self.batch.say(Frame::error(format_args!("ERR Protocol error: {error}")));
                    self.wire.is_closing = true;
                }
            }
            let is_skipping = matches!(self.wire.reply_mode, ReplyMode::SkipNext | ReplyMode::SkipThis);
            if self.wire.has_request() || is_skipping || self.server.slow_log.times_each() {
                Box::pin(self.finish_alone()).await?;
            }
        }
        Ok(())
    }

    fn is_batch_full(&mut self) -> bool {
        let length = self.batch.len();
        self.wire.is_full() || length >= MAX_WINDOW || (length >= SHORT_BATCH && !self.wire.allows_long_pipeline())
    }

    fn takes_bursts(&self) -> bool {
        let is_special = self.multi.is_open() || self.is_listening() || self.tracking.is_on();
        !is_special && self.wire.reply_mode == ReplyMode::On && !self.server.slow_log.times_each()
    }

    /// Runs the batch.
    async fn drain(&mut self) -> io::Result<()> {
        self.batch.run(self.executor, &mut self.wire).await
    }

    /// For the large or wide command that is arriving.
    async fn find_memory(&mut self, parser: &mut Parser, bytes: usize) -> io::Result<()> {
        self.drain().await?;
        self.wire.send().await?;
        match self.wire.admit_request(bytes).await {
            Some(granted) => parser.grant(granted),
            None => parser.refuse(Refusal::NoMemory),
        }
        Ok(())
    }

    /// For a command that has memory of its own, or that must be told apart from the next.
    async fn finish_alone(&mut self) -> io::Result<()> {
        self.drain().await?;
        self.server.slow_log.finish(&mut self.timing, &self.client);
        if self.wire.has_request() {
            self.wire.end_request();
        }
        self.wire.reply_mode = match self.wire.reply_mode {
            ReplyMode::SkipNext => ReplyMode::SkipThis,
            ReplyMode::SkipThis => ReplyMode::On,
            mode => mode,
        };
        Ok(())
    }

    fn say_if_refused(&mut self, done: Result<(), Stop>) -> io::Result<()> {
        match done {
            Ok(()) => {}
            Err(Stop::Refused(error)) => self.batch.say(error),
            Err(Stop::Broken(error)) => return Err(error),
        }
        Ok(())
    }

    /// A command that cannot even be queued spoils an open transaction.
    fn unfit_for_queue(&mut self, error: Frame) -> Frame {
        if self.multi.is_open() {
            self.multi.spoil();
        }
        error
    }

    fn publish_status(&self) {
        self.client.publish(Status {
            database: self.selected,
            command: self.last_command,
            protocol: self.wire.protocol,
            subscriptions: [Realm::Channels, Realm::Patterns, Realm::Shards].map(|it| self.subscriptions.count(it)),
            queued: self.multi.length(),
            redirect: self.tracking.redirect(),
        });
    }

    /// A subscriber that speaks RESP2 can do little else.
    fn is_listening(&self) -> bool {
        self.wire.protocol == Protocol::Resp2 && !self.subscriptions.is_empty()
    }

    fn caller(&self) -> Caller {
        Caller {
            id: self.client.id,
            protocol: self.wire.protocol,
            tracks_reads: self.tracking.tracks_reads(),
            skips_own_writes: self.tracking.skips_own_writes(),
        }
    }

    async fn handle(&mut self, request: Request) -> Result<(), Stop> {
        let is_for_listeners =
            |spec: Spec| spec.name.ends_with("subscribe") || matches!(spec.name, "ping" | "quit" | "reset");
        let done = match lookup(&request.words).inspect(|spec| self.last_command = spec.name) {
            Err(error) => Err(self.unfit_for_queue(error).into()),
            Ok(spec) if self.is_listening() && !is_for_listeners(spec) => {
                let allowed =
                    "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
                Err(refusal(format_args!("Can't execute '{}': {allowed}", spec.name)).into())
            }
            Ok(spec) if self.multi.takes(spec) => {
                self.batch.say(self.multi.queue(spec, request).err().unwrap_or(Frame::simple("QUEUED")));
                Ok(())
            }
            Ok(spec) if spec.is_planned() => self.run_on_keys(spec, request).await,
            // Boxed, so that a connection's state is not as large as the largest command's.
            Ok(spec) if spec.group == Group::Transaction => {
                Box::pin(self.run_transactional(spec, &request.words[1..])).await
            }
            Ok(spec) => Box::pin(self.run_other(spec, &request.words[1..])).await,
        };
        if !self.multi.is_open() && self.last_command != "client" {
            self.tracking.end_opting();
        }
        done
    }

    async fn run_on_keys(&mut self, spec: Spec, mut request: Request) -> Result<(), Stop> {
        if spec.may_block {
            // The words would keep the whole buffer of input for as long as the command waits.
            request.words = request.words.iter().map(|word| Bytes::copy_from_slice(word)).collect();
        }
        let plan = self.executor.plan(spec, &mut request, self.selected).await?;
        let map = databases::map_when_open(self.core, self.selected).await;
        let (_, database) = databases::find(&map, self.selected)?;
        drop(map);
        let job = Job::of_one(
            Purpose::Command,
            self.caller(),
            JobCommand { database, words: request.words, action: Action::Plan(plan) },
        );
        if spec.may_block {
            Box::pin(self.block(job)).await
        } else {
            Ok(self.batch.submit(job, self.executor, &mut self.wire).await?)
        }
    }

    async fn block(&mut self, job: Job) -> Result<(), Stop> {
        let [JobCommand { database, words, action: Action::Plan(Plan::Take(take, Some(timeout))) }] = job.commands()
        else {
            return Ok(Box::pin(self.batch.submit(job, self.executor, &mut self.wire)).await?);
        };
        if !job.writes() {
            job.track_keys(&self.core.hub);
        }
        self.drain().await?;
        self.batch.shrink();
        let mut waiter = self.waiter();
        let reply = waiter.take(*database, (**take).clone(), words, *timeout).await;
        if waiter.has_blocked {
            self.timing = Timing::default();
        }
        self.wire.say(&reply?);
        Ok(self.wire.release().await?)
    }

    async fn wait_for_copies(&mut self, args: &[Bytes]) -> Result<Frame, Stop> {
        let wanted = number(&args[0])?;
        let longest = timeout(&args[1], true, clock::unix_millis())?;
        let longest = if self.may_block { Some(longest).filter(|it| !it.is_zero()) } else { Some(Duration::ZERO) };
        let mut waiter = self.waiter();
        let reply = waiter.wait_for_copies(wanted, longest).await;
        if waiter.has_blocked {
            self.timing = Timing::default();
        }
        reply
    }

    fn waiter(&mut self) -> Waiter<'_, 'a> {
        self.publish_status();
        Waiter {
            caller: self.caller(),
            executor: self.executor,
            wire: &mut self.wire,
            client: &self.client,
            subscriptions: &self.subscriptions,
            selected: self.selected,
            has_blocked: false,
        }
    }

    async fn run_transactional(&mut self, spec: Spec, args: &[Bytes]) -> Result<(), Stop> {
        match (spec.name, self.multi.is_open()) {
            ("multi", true) => return Err(refusal("MULTI calls can not be nested").into()),
            ("watch", true) => return Err(refusal("WATCH inside MULTI is not allowed").into()),
            ("exec", false) => return Err(refusal("EXEC without MULTI").into()),
            ("discard", false) => return Err(refusal("DISCARD without MULTI").into()),
            ("multi", false) => self.multi.open(),
            ("watch", false) => {
                self.drain().await?;
                self.multi.watch(self.core, self.selected, args).await?;
            }
            ("exec", true) => {
                self.may_block = false;
                let done = self.exec().await;
                self.may_block = true;
                return done;
            }
            _ => self.multi = Multi::new(self.core),
        }
        self.batch.say(OK);
        Ok(())
    }

    async fn exec(&mut self) -> Result<(), Stop> {
        let mut multi = std::mem::replace(&mut self.multi, Multi::new(self.core));
        self.drain().await?;
        let (job, sources) = multi.plan(self.executor, self.caller(), self.selected).await?;
        let replies = self.executor.execute(&Arc::new(job), &mut self.wire).await;
        let mut replies = replies?.ok_or(Frame::NullArray)?.into_iter();
        self.batch.say(Frame::ArrayOf(sources.len()));
        for source in sources {
            match source {
                Source::Job => self.batch.say(replies.next().unwrap_or(Frame::Null)),
                Source::Error(error) => self.batch.say(error),
                Source::Afterwards(command) => {
                    let done = self.run_other(command.spec, &command.request.words[1..]).await;
                    self.say_if_refused(done)?;
                }
            }
            if self.batch.len() >= MAX_WINDOW {
                self.drain().await?;
            }
        }
        Ok(self.drain().await?)
    }

    /// For a command that is not on keys, and neither begins nor ends a transaction.
    async fn run_other(&mut self, spec: Spec, args: &[Bytes]) -> Result<(), Stop> {
        let context = &*self.executor.context;
        let name = spec.name;
        match (name, args) {
            // The commands below join the batch. Waiting for earlier commands would cost each of those a round trip.
            ("ping" | "echo", _) if self.subscriptions.is_empty() => {
                let frame = self.run_on_connection(name, args)?;
                self.batch.say(frame);
                return Ok(());
            }
            ("publish" | "spublish", [channel, payload]) => {
                let message = channels::message(&self.core.memory, name, channel, payload)?;
                return Ok(self.batch.publish(message, self.executor, &mut self.wire).await?);
            }
            _ => self.drain().await?,
        }
        let frame = match (spec.group, name) {
            (Group::Cache, "wait") => self.wait_for_copies(args).await?,
            (Group::Cache, _) => Box::pin(walks::run(context, self.selected, name, args)).await?,
            (Group::Script, _) => Box::pin(scripts::run(context, name, args)).await?,
            (Group::Channel, "pubsub") => channels::pubsub(context, args).await?,
            (Group::Channel, _) => return Ok(self.subscriptions.run(context, name, args, &mut self.wire).await?),
            (Group::Server, "command") => command::run(args)?,
            (Group::Server, "config") => Box::pin(config::run(self.server, self.selected, args)).await?,
            (Group::Server, "slowlog") => self.server.slow_log.run(args)?,
            (Group::Server, _) => context.info.run(self.selected, name, args).await,
            // `UNWATCH`, in a transaction.
            (Group::Transaction, _) => OK,
            (_, "client") => self.run_client(&args[0], &args[1..]).await?,
            _ => self.run_on_connection(name, args)?,
        };
        self.wire.say(&frame);
        Ok(())
    }

    async fn run_client(&mut self, action: &[u8], args: &[Bytes]) -> Result<Frame, Frame> {
        if action.eq_ignore_ascii_case(b"reply") {
            let [mode] = args else { return Err(wrong_arity("client|reply")) };
            self.wire.reply_mode = match &*lower(mode) {
                b"on" => ReplyMode::On,
                b"off" => ReplyMode::Off,
                b"skip" if self.wire.reply_mode == ReplyMode::Off => ReplyMode::Off,
                b"skip" => ReplyMode::SkipNext,
                _ => return Err(syntax_error()),
            };
            return Ok(OK);
        }
        if let Some(frame) = self.tracking.run(&self.server.clients, action, args).await? {
            return Ok(frame);
        }
        self.publish_status();
        self.server.clients.run(&self.client, action, args)
    }

    fn run_on_connection(&mut self, name: &str, args: &[Bytes]) -> Result<Frame, Frame> {
        Ok(match (name, args) {
            ("ping", [] | [_]) if self.is_listening() => {
                Frame::Array(vec![Frame::bulk("pong"), Frame::Bulk(args.first().cloned().unwrap_or_default())])
            }
            ("ping", []) => Frame::simple("PONG"),
            ("ping" | "echo", [text]) => Frame::Bulk(text.clone()),
            ("select", [word]) => {
                self.selected = databases::selectable(&self.core.map(), word)?;
                OK
            }
            ("hello", _) => {
                let (protocol, reply) = login::hello(&self.client, self.wire.protocol, args)?;
                self.wire.protocol = protocol;
                reply
            }
            ("auth", [_] | [_, _]) => login::accept(&self.client)?,
            ("auth", _) => syntax_error(),
            ("acl", [action, rest @ ..]) => login::acl(action, rest),
            ("quit", _) => {
                self.wire.is_closing = true;
                OK
            }
            ("reset", _) => {
                self.wire.protocol = Protocol::default();
                self.wire.reply_mode = ReplyMode::On;
                self.selected = 0;
                self.multi = Multi::new(self.core);
                self.tracking.stop();
                self.subscriptions.clear();
                self.client.set_name(b"")?;
                Frame::simple("RESET")
            }
            _ => wrong_arity(name),
        })
    }
}

//! One client: reads its commands and sends each where it belongs.
//!
//! Commands on single keys are pipelined. Any other waits for those before it, and is done before the next begins.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use larder_resp::{Frame, Group, NotPlain, Protocol, Spec, lookup, parser::Parser};
use tokio::net::TcpStream;

use super::{
    Server, channels,
    clients::{Blocked, Client, Order, Status},
    command, config, info,
    multi::Multi,
    pipeline::{MAX_WINDOW, Pipeline},
    scripts,
    session::Session,
    slowlog::Timing,
    tracking::Tracking,
    transactions::Job,
    wire::{FLUSH, Wire},
};
use crate::{
    driver::Driver,
    hub::{Realm, Subscriber},
    memory::HeldRoom,
};

/// Why a command has no reply of its own.
pub enum Stop {
    Refused(Frame),
    Broken(io::Error),
}

impl From<Frame> for Stop {
    fn from(frame: Frame) -> Self {
        Self::Refused(frame)
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

impl From<larder_replication::Failure> for Stop {
    fn from(failure: larder_replication::Failure) -> Self {
        Self::Refused(larder_resp::failed(&failure))
    }
}

pub struct Connection<'a> {
    pub(super) server: &'a Arc<Server>,
    pub(super) driver: &'a Arc<Driver>,
    pub(super) wire: Wire<'a>,
    pub(super) pipeline: Pipeline,
    pub(super) session: Session,
    pub(super) transaction: Multi,
    /// Scripts of a pipeline, which come before all that is in `pipeline`. Several jobs share no key, and none strays.
    pub(super) scripts: Vec<Job>,
    pub(super) tracking: Option<Box<Tracking>>,
    pub(super) subscriber: Option<Subscriber>,
    pub(super) is_closing: bool,
    /// What other connections know of it.
    pub(super) client: Arc<Client>,
    pub(super) last_command: &'static str,
    pub(super) timing: Timing,
    /// Not while it runs a transaction.
    pub(super) may_block: bool,
    /// The memory of a reply that was gathered in several steps, until that has been sent.
    pub(super) reply_room: Option<HeldRoom>,
    /// After how many more commands the client wants replies again, if it has asked to skip one.
    pub(super) muted_for: u8,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.stop_tracking();
        self.server.clients.remove(self.client.id);
    }
}

impl<'a> Connection<'a> {
    pub(super) fn new(server: &'a Arc<Server>, stream: TcpStream) -> Self {
        let wire = Wire::new(stream, &server.driver.memory);
        let id = server.driver.counts.connections.fetch_add(1, Relaxed) + 1;
        let client = server.clients.add(id, server.driver.hub.inbox(), wire.addresses());
        Self {
            server,
            driver: &server.driver,
            wire,
            pipeline: Pipeline::default(),
            session: Session::default(),
            transaction: Multi::default(),
            scripts: Vec::new(),
            tracking: None,
            subscriber: None,
            is_closing: false,
            client,
            last_command: "NULL",
            timing: Timing::default(),
            may_block: true,
            reply_room: None,
            muted_for: 0,
        }
    }

    pub(super) async fn converse(mut self) -> io::Result<()> {
        let mut parser = Parser::default();
        loop {
            let mut share = None;
            while !self.is_closing {
                if parser.is_between_commands() && self.takes_bursts() {
                    match self.burst() {
                        Ok(()) if self.pipeline.steps() >= MAX_WINDOW || self.wire.out.len() >= FLUSH => {
                            self.drain().await?;
                            continue;
                        }
                        Ok(()) => continue,
                        Err(NotPlain::Partial) => break,
                        Err(NotPlain::Other) => {}
                    }
                }
                match parser.next(&mut self.wire.input) {
                    Ok(None) => break,
                    Ok(Some(words)) => {
                        share = share.or_else(|| self.wire.take_share());
                        self.driver.counts.commands.fetch_add(1, Relaxed);
                        self.timing.note(|| words[..words.len().min(33)].into());
                        self.handle(words).await?;
                        if self.muted_for > 0 || self.server.slow.times_each() {
                            Box::pin(self.after_command()).await?;
                        }
                    }
                    Err(error) => {
                        self.pipeline.say(Frame::error(format_args!("ERR Protocol error: {error}")));
                        self.is_closing = true;
                    }
                }
            }
            let unparsed = self.wire.input.len();
            self.drain().await?;
            self.server.slow.finish(&mut self.timing, &self.client);
            self.deliver().await?;
            self.wire.flush(self.wire.out.len() >= FLUSH && self.reply_room.is_some()).await?;
            self.reply_room = None;
            self.publish_status();
            if share.take().is_some() {
                // What is left over would keep the large buffer alive.
                self.wire.input = self.wire.input[..].into();
            }
            tokio::task::consume_budget().await;
            if self.is_closing {
                self.subscriber = None;
                return self.wire.close().await;
            }
            if self.wire.input.len() > unparsed {
                continue;
            }
            let is_open = tokio::select! {
                biased;
                order = self.client.order() => order != Order::Close,
                () = self.client.inbox.filled() => true,
                read = self.wire.receive(parser.needs(unparsed)) => read?,
            };
            if !is_open {
                return Ok(());
            }
        }
    }

    /// Finishes the commands so far, and sends their replies if those are many.
    pub(super) async fn drain(&mut self) -> io::Result<()> {
        if !self.scripts.is_empty() {
            let jobs = std::mem::take(&mut self.scripts);
            Box::pin(self.run_scripts(jobs)).await?;
        }
        if self.pipeline.steps() > 0 {
            self.pipeline.run(self.server, &mut self.wire).await?;
        }
        self.release_room().await?;
        if self.wire.out.len() >= FLUSH { self.wire.flush(false).await } else { Ok(()) }
    }

    /// Waiting for more memory while holding some could be for ever.
    pub(super) async fn release_room(&mut self) -> io::Result<()> {
        if self.reply_room.is_some() && self.wire.out.len() >= FLUSH {
            self.wire.flush(true).await?;
        }
        self.reply_room = None;
        Ok(())
    }

    fn takes_bursts(&self) -> bool {
        let is_special = self.transaction.is_open() || self.is_listening() || self.tracking.is_some();
        !is_special && self.scripts.is_empty() && self.muted_for == 0 && !self.server.slow.times_each()
    }

    /// For a client whose commands have to be told apart.
    async fn after_command(&mut self) -> io::Result<()> {
        self.drain().await?;
        self.server.slow.finish(&mut self.timing, &self.client);
        if self.muted_for == 1 {
            self.wire.flush(false).await?;
            self.wire.is_muted = false;
        }
        self.muted_for = self.muted_for.saturating_sub(1);
        Ok(())
    }

    pub(super) fn publish_status(&self) {
        let count = |realm| self.subscriber.iter().flat_map(|it| &it.topics).filter(|it| it.realm() == realm).count();
        self.client.publish(Status {
            database: self.session.database,
            command: self.last_command,
            protocol: self.wire.protocol,
            subscriptions: [Realm::Channels, Realm::Patterns, Realm::Shards].map(count),
            queued: self.transaction.length(),
            redirect: self.tracking.as_deref().map(Tracking::redirect),
        });
    }

    /// The time that it waits is no slowness.
    pub(super) fn begin_blocking(&mut self) -> Blocked {
        self.timing = Timing::default();
        self.pipeline.shrink(false);
        self.publish_status();
        Blocked::new(&self.client)
    }

    pub(super) fn is_listening(&self) -> bool {
        self.wire.protocol == Protocol::Resp2 && self.is_subscribed()
    }

    pub(super) fn is_subscribed(&self) -> bool {
        self.subscriber.as_ref().is_some_and(|it| !it.topics.is_empty())
    }

    async fn handle(&mut self, words: Vec<Bytes>) -> io::Result<()> {
        let done = match lookup(&words).inspect(|spec| self.last_command = spec.name) {
            Err(error) => Err(self.transaction.spoil(error).into()),
            Ok(spec)
                if self.is_listening()
                    && !spec.name.ends_with("subscribe")
                    && !matches!(spec.name, "ping" | "quit" | "reset") =>
            {
                let allowed =
                    "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
                Err(Frame::error(format_args!("ERR Can't execute '{}': {allowed}", spec.name)).into())
            }
            Ok(spec) if self.transaction.takes(spec) => self.queue(spec, words),
            // Boxed, so that a connection's state is not as large as the largest command's.
            Ok(spec) if spec.group == Group::Transaction => Box::pin(self.transact(spec, &words[1..])).await,
            Ok(spec) => self.run(spec, words).await,
        };
        if let Some(tracking) = &mut self.tracking {
            tracking.has_opted &= self.transaction.is_open() || self.last_command == "client";
        }
        self.finish(done).await
    }

    pub(super) async fn finish(&mut self, done: Result<(), Stop>) -> io::Result<()> {
        match done {
            Ok(()) => {}
            Err(Stop::Refused(error)) => self.pipeline.say(error),
            Err(Stop::Broken(error)) => return Err(error),
        }
        if self.pipeline.steps() >= MAX_WINDOW { self.drain().await } else { Ok(()) }
    }

    /// Any command but those of transactions.
    pub(super) async fn run(&mut self, spec: Spec, words: Vec<Bytes>) -> Result<(), Stop> {
        if spec.is_planned() {
            self.release_room().await?;
            return self.run_on_keys(spec, words).await;
        }
        let (name, args) = (spec.name, &words[1..]);
        // These need not wait for the commands before them, which would cost each of those a round trip.
        if matches!(name, "ping" | "echo") && self.subscriber.is_none() && self.may_block {
            let frame = self.on_session(name, args)?;
            self.pipeline.say(frame);
            return Ok(());
        }
        self.drain().await?;
        let frame = match spec.group {
            Group::Cache if name == "wait" => Box::pin(self.wait_for_copies(args)).await?,
            Group::Cache => Box::pin(self.walk(name, args)).await?,
            Group::Script => Box::pin(scripts::run(self.driver, name, args)).await?,
            Group::Channel if name.ends_with("subscribe") => return Box::pin(self.subscribe(name, args)).await,
            Group::Channel => Box::pin(channels::ask(self.driver, name, args)).await?,
            Group::Server if name == "command" => command::run(args)?,
            Group::Server if name == "config" => {
                Box::pin(config::run(self.server, self.session.database, args)).await?
            }
            Group::Server if name == "slowlog" => self.server.slow.run(args)?,
            Group::Server => Box::pin(info::run(self.server, self.session.database, name, args)).await,
            _ if name == "client" && args[0].eq_ignore_ascii_case(b"reply") => {
                return Box::pin(self.mute(&args[1..])).await;
            }
            _ if name == "client" => match Box::pin(self.on_tracking(&args[0], &args[1..])).await? {
                Some(frame) => frame,
                None => self.on_session(name, args)?,
            },
            Group::Transaction => larder_resp::OK,
            _ => self.on_session(name, args)?,
        };
        self.wire.say(&frame);
        Ok(())
    }
}

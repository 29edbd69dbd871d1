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
    Server, info,
    pipeline::{MAX_WINDOW, Pipeline},
    session::Session,
    transaction::Transaction,
    wire::{FLUSH, Wire},
};
use crate::{driver::Driver, hub::Subscriber};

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
    pub(super) server: &'a Server,
    pub(super) driver: &'a Arc<Driver>,
    pub(super) wire: Wire<'a>,
    pub(super) pipeline: Pipeline,
    pub(super) session: Session,
    pub(super) transaction: Transaction,
    pub(super) subscriber: Option<Subscriber>,
    pub(super) is_closing: bool,
}

impl<'a> Connection<'a> {
    pub(super) fn new(server: &'a Server, stream: TcpStream) -> Self {
        Self {
            server,
            driver: &server.driver,
            wire: Wire::new(stream, &server.driver.memory),
            pipeline: Pipeline::default(),
            session: Session::new(server.connections.fetch_add(1, Relaxed) + 1),
            transaction: Transaction::default(),
            subscriber: None,
            is_closing: false,
        }
    }

    pub(super) async fn converse(mut self) -> io::Result<()> {
        let mut parser = Parser::default();
        loop {
            let mut share = None;
            while !self.is_closing {
                if parser.is_between_commands() && !self.transaction.is_open() && !self.is_listening() {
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
                        self.server.commands.fetch_add(1, Relaxed);
                        self.handle(words).await?;
                    }
                    Err(error) => {
                        self.pipeline.say(Frame::error(format_args!("ERR Protocol error: {error}")));
                        self.is_closing = true;
                    }
                }
            }
            let unparsed = self.wire.input.len();
            self.drain().await?;
            self.deliver().await?;
            self.wire.flush(false).await?;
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
            let receive = self.wire.receive(parser.needs(unparsed));
            let is_open = match &self.subscriber {
                None => receive.await?,
                Some(subscriber) => tokio::select! { read = receive => read?, () = subscriber.inbox.filled() => true },
            };
            if !is_open {
                return Ok(());
            }
        }
    }

    /// Finishes the commands so far, and sends their replies if those are many.
    pub(super) async fn drain(&mut self) -> io::Result<()> {
        if self.pipeline.steps() > 0 {
            self.pipeline.run(self.driver, &mut self.wire).await?;
        }
        if self.wire.out.len() >= FLUSH { self.wire.flush(false).await } else { Ok(()) }
    }

    pub(super) fn is_listening(&self) -> bool {
        self.wire.protocol == Protocol::Resp2 && self.subscriber.as_ref().is_some_and(|it| !it.topics.is_empty())
    }

    async fn handle(&mut self, words: Vec<Bytes>) -> io::Result<()> {
        let done = match lookup(&words) {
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
        if spec.is_planned() || spec.name.starts_with("eval") {
            return self.run_on_keys(spec, words).await;
        }
        self.drain().await?;
        let (name, args) = (spec.name, &words[1..]);
        let frame = match spec.group {
            Group::Cache => Box::pin(self.walk(name, args)).await?,
            Group::Script => Box::pin(self.script(args)).await?,
            Group::Channel if name.ends_with("subscribe") => return Box::pin(self.subscribe(name, args)).await,
            Group::Channel => Box::pin(self.channel(name, args)).await?,
            Group::Server => Box::pin(info::run(self.server, name, args)).await?,
            Group::Transaction => larder_resp::OK,
            _ => self.on_session(name, args)?,
        };
        self.wire.say(&frame);
        Ok(())
    }
}

//! The commands that concern the connection itself.

use bytes::Bytes;
use larder_replication::integer;
use larder_resp::{
    Frame, OK, Protocol,
    words::{lower, quoted, syntax_error, wrong_arity},
};

use super::{
    connection::{Connection, Stop},
    databases, info, login,
};

#[derive(Default)]
pub struct Session {
    pub database: i64,
}

impl Connection<'_> {
    pub(super) fn on_session(&mut self, name: &str, args: &[Bytes]) -> Result<Frame, Frame> {
        Ok(match (name, args) {
            ("ping", [] | [_]) if self.is_listening() => {
                Frame::Array(vec![Frame::bulk("pong"), Frame::Bulk(args.first().cloned().unwrap_or_default())])
            }
            ("ping", []) => Frame::simple("PONG"),
            ("ping" | "echo", [text]) => Frame::Bulk(text.clone()),
            ("select", [word]) => {
                self.session.database = databases::selectable(&self.driver.map(), word)?;
                OK
            }
            ("hello", _) => self.hello(args)?,
            ("auth", [_] | [_, _]) => login::accept(&self.client)?,
            ("auth", _) => syntax_error(),
            ("acl", [action, rest @ ..]) => login::acl(action, rest),
            ("client", [action, rest @ ..]) => {
                self.publish_status();
                self.server.clients.run(&self.client, action, rest)?
            }
            ("quit", _) => {
                self.is_closing = true;
                OK
            }
            ("reset", _) => {
                (self.wire.protocol, self.transaction, self.subscriber) = Default::default();
                self.stop_tracking();
                while self.client.inbox.pop().is_some() {}
                (self.session, self.wire.is_muted, self.muted_for) = Default::default();
                self.client.set_name(b"")?;
                Frame::simple("RESET")
            }
            _ => wrong_arity(name),
        })
    }

    /// `CLIENT REPLY`.
    pub(super) async fn mute(&mut self, args: &[Bytes]) -> Result<(), Stop> {
        let [how] = args else { return Err(wrong_arity("client|reply").into()) };
        self.wire.flush(false).await?;
        (self.wire.is_muted, self.muted_for) = match &*lower(how) {
            b"on" => (false, 0),
            b"off" => (true, 0),
            b"skip" => (true, if self.wire.is_muted && self.muted_for == 0 { 0 } else { 2 }),
            _ => return Err(syntax_error().into()),
        };
        self.wire.say(&OK);
        Ok(())
    }

    fn hello(&mut self, args: &[Bytes]) -> Result<Frame, Frame> {
        let protocol = match args.first().map(|version| integer(version)) {
            None => self.wire.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Frame::error("NOPROTO unsupported protocol version")),
            Some(None) => return Err(Frame::error("ERR Protocol version is not an integer or out of range")),
        };
        let mut options = args.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match (&*lower(option), rest) {
                (b"auth", [_, _, rest @ ..]) => login::accept(&self.client).map(|_| rest)?,
                (b"setname", [name, rest @ ..]) => self.client.set_name(name).map(|()| rest)?,
                _ => return Err(Frame::error(format_args!("ERR Syntax error in HELLO option '{}'", quoted(option)))),
            };
        }
        self.wire.protocol = protocol;
        Ok(Frame::map([
            ("server", Frame::bulk("redis")),
            ("version", Frame::bulk(info::REDIS_VERSION)),
            ("proto", Frame::Integer(if protocol == Protocol::Resp3 { 3 } else { 2 })),
            ("id", Frame::Integer(self.client.id as i64)),
            ("mode", Frame::bulk("standalone")),
            ("role", Frame::bulk("master")),
            ("modules", Frame::Array(Vec::new())),
        ]))
    }
}

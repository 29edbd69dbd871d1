//! The commands that concern the connection itself.

use bytes::Bytes;
use larder_placement::{Cache, ClusterMap};
use larder_replication::integer;
use larder_resp::{
    Frame, OK, Protocol,
    words::{lower, number, quoted, syntax_error, unknown_subcommand, wrong_arity},
};

use super::{connection::Connection, info};

const MAX_NAME: usize = 1024;

#[derive(Default)]
pub struct Session {
    id: usize,
    pub database: i64,
    name: Option<Bytes>,
}

pub fn database(map: &ClusterMap, number: i64) -> Result<&Cache, Frame> {
    let unknown = || {
        Frame::error(format_args!(
            "ERR DB index is out of range: no NamedCache of this cluster has redisDatabase {number}"
        ))
    };
    map.caches.iter().find(|cache| cache.settings.redis_database.map(i64::from) == Some(number)).ok_or_else(unknown)
}

/// There are no passwords: the port is on the pod's loopback. As in such a Redis, the default user takes any.
fn authenticate(user: &[u8]) -> Result<(), Frame> {
    if user == b"default" {
        Ok(())
    } else {
        Err(Frame::error("WRONGPASS invalid username-password pair or user is disabled."))
    }
}

fn client_name(name: &[u8]) -> Result<Option<Bytes>, Frame> {
    if name.len() > MAX_NAME {
        Err(Frame::error(format_args!("ERR Client names are limited to {MAX_NAME} bytes.")))
    } else if name.iter().all(u8::is_ascii_graphic) {
        Ok((!name.is_empty()).then(|| Bytes::copy_from_slice(name)))
    } else {
        Err(Frame::error("ERR Client names cannot contain spaces, newlines or special characters."))
    }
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
                database(&self.driver.map(), number(word)?)?;
                self.session.database = number(word)?;
                OK
            }
            ("hello", _) => self.session.hello(args, &mut self.wire.protocol)?,
            ("auth", [_]) => Frame::error(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ),
            ("auth", [user, _]) => authenticate(user).map(|()| OK)?,
            ("auth", _) => syntax_error(),
            ("client", [action, rest @ ..]) => self.session.client(action, rest)?,
            ("quit", _) => {
                self.is_closing = true;
                OK
            }
            ("reset", _) => {
                (self.wire.protocol, self.transaction, self.subscriber) = Default::default();
                self.session = Session::new(self.session.id);
                Frame::simple("RESET")
            }
            _ => wrong_arity(name),
        })
    }
}

impl Session {
    pub fn new(id: usize) -> Self {
        Self { id, ..Self::default() }
    }

    fn hello(&mut self, args: &[Bytes], current: &mut Protocol) -> Result<Frame, Frame> {
        let protocol = match args.first().map(|version| integer(version)) {
            None => *current,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Frame::error("NOPROTO unsupported protocol version")),
            Some(None) => return Err(Frame::error("ERR Protocol version is not an integer or out of range")),
        };
        let mut options = args.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match (&*lower(option), rest) {
                (b"auth", [user, _, rest @ ..]) => authenticate(user).map(|()| rest)?,
                (b"setname", [name, rest @ ..]) => {
                    self.name = client_name(name)?;
                    rest
                }
                _ => return Err(Frame::error(format_args!("ERR Syntax error in HELLO option '{}'", quoted(option)))),
            };
        }
        *current = protocol;
        Ok(Frame::map([
            ("server", Frame::bulk("redis")),
            ("version", Frame::bulk(info::REDIS_VERSION)),
            ("proto", Frame::Integer(if protocol == Protocol::Resp3 { 3 } else { 2 })),
            ("id", Frame::Integer(self.id as i64)),
            ("mode", Frame::bulk("standalone")),
            ("role", Frame::bulk("master")),
            ("modules", Frame::Array(Vec::new())),
        ]))
    }

    fn client(&mut self, action: &[u8], args: &[Bytes]) -> Result<Frame, Frame> {
        Ok(match (&*lower(action), args) {
            (b"id", []) => Frame::Integer(self.id as i64),
            (b"getname", []) => self.name.clone().map_or(Frame::Null, Frame::Bulk),
            (b"setname", [name]) => {
                self.name = client_name(name)?;
                OK
            }
            (b"setinfo", [what, _])
                if what.eq_ignore_ascii_case(b"lib-name") || what.eq_ignore_ascii_case(b"lib-ver") =>
            {
                OK
            }
            (b"setinfo", [what, _]) => Frame::error(format_args!("ERR Unrecognized option '{}'", quoted(what))),
            (known @ (b"id" | b"getname" | b"setname" | b"setinfo"), _) => {
                wrong_arity(&format!("client|{}", quoted(known)))
            }
            _ => unknown_subcommand("CLIENT", action),
        })
    }
}

//! One connection's state, and the commands that concern the connection rather than keys.

use bytes::Bytes;
use larder_placement::{CacheId, ClusterMap};
use larder_replication::integer;

use super::{
    Server,
    data::{self, number, quoted, syntax_error, wrong_arity},
    frame::{Frame, OK, Protocol},
    info,
    pipeline::{Pipeline, Step},
};

const MAX_CHANNELS: usize = 1024;
const MAX_NAME: usize = 1024;

/// As in [`data::COMMANDS`].
pub const COMMANDS: &[(&str, i64)] = &[
    ("ping", -1),
    ("echo", 2),
    ("select", 2),
    ("hello", -1),
    ("auth", -2),
    ("client", -2),
    ("quit", -1),
    ("reset", 1),
    ("info", -1),
    ("config", -2),
    ("command", -1),
    ("subscribe", -2),
    ("unsubscribe", -1),
    ("cluster", -2),
];

#[derive(Default)]
pub struct Session {
    pub closing: bool,
    id: usize,
    protocol: Protocol,
    database: u32,
    name: Option<Bytes>,
    channels: Vec<Bytes>,
}

fn database(map: &ClusterMap, number: i64) -> Result<CacheId, Frame> {
    let cache = map.caches.iter().find(|cache| cache.settings.redis_database.map(i64::from) == Some(number));
    let unknown = || {
        Frame::error(format_args!(
            "ERR DB index is out of range: no NamedCache of this cluster has redisDatabase {number}"
        ))
    };
    cache.map(|cache| cache.id).ok_or_else(unknown)
}

fn unknown_command(words: &[Bytes]) -> Frame {
    let mut arguments = String::new();
    for word in &words[1..] {
        if arguments.len() < 128 {
            arguments += &format!("'{}' ", quoted(&word[..word.len().min(128 - arguments.len())]));
        }
    }
    Frame::error(format_args!("ERR unknown command '{}', with args beginning with: {arguments}", quoted(&words[0])))
}

pub fn unknown_subcommand(command: &str, word: &[u8]) -> Frame {
    Frame::error(format_args!("ERR unknown subcommand '{}'. Try {command} HELP.", quoted(word)))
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

impl Session {
    pub fn new(id: usize) -> Self {
        Self { id, ..Self::default() }
    }

    pub fn plan(&mut self, server: &Server, map: &ClusterMap, words: &[Bytes], pipeline: &mut Pipeline) {
        if let Err(error) = self.try_plan(server, map, words, pipeline) {
            pipeline.push(Step::Say(error));
        }
    }

    fn try_plan(
        &mut self,
        server: &Server,
        map: &ClusterMap,
        words: &[Bytes],
        pipeline: &mut Pipeline,
    ) -> Result<(), Frame> {
        let mut known = data::COMMANDS.iter().chain(COMMANDS).enumerate();
        let (index, &(name, arity)) = known
            .find(|(_, (name, _))| words[0].eq_ignore_ascii_case(name.as_bytes()))
            .ok_or_else(|| unknown_command(words))?;
        if (words.len() as i64) < arity.abs() || (arity > 0 && words.len() as i64 > arity) {
            return Err(wrong_arity(name));
        }
        let listening = !self.channels.is_empty() && self.protocol == Protocol::Resp2;
        if listening && !matches!(name, "subscribe" | "unsubscribe" | "ping" | "quit" | "reset") {
            return Err(Frame::error(format_args!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
            )));
        }
        let args = &words[1..];
        if index < data::COMMANDS.len() {
            return data::plan(name, args, database(map, self.database.into())?, pipeline);
        }
        let reply = match (name, args) {
            ("ping", [] | [_]) if listening => {
                Frame::Array(vec![Frame::bulk("pong"), Frame::Bulk(args.first().cloned().unwrap_or_default())])
            }
            ("ping", []) => Frame::Simple("PONG"),
            ("ping" | "echo", [text]) => Frame::Bulk(text.clone()),
            ("select", [word]) => {
                let number = number(word)?;
                database(map, number)?;
                self.database = number as u32;
                OK
            }
            ("hello", _) => self.hello(args, pipeline)?,
            ("auth", [_]) => Frame::error(
                "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            ),
            ("auth", [user, _]) => authenticate(user).map(|()| OK)?,
            ("auth", _) => syntax_error(),
            ("client", [action, rest @ ..]) => self.client(action, rest)?,
            ("quit", _) => {
                self.closing = true;
                OK
            }
            ("reset", _) => {
                *self = Self::new(self.id);
                pipeline.push(Step::Speak(self.protocol));
                Frame::Simple("RESET")
            }
            ("info", _) => info::info(server, args),
            ("config", [action, rest @ ..]) => info::config(server, map, action, rest)?,
            ("command", _) => info::command(args),
            ("subscribe" | "unsubscribe", _) => return self.subscriptions(name, args, pipeline),
            ("cluster", _) => Frame::error("ERR This instance has cluster support disabled"),
            _ => wrong_arity(name),
        };
        pipeline.push(Step::Say(reply));
        Ok(())
    }

    fn hello(&mut self, args: &[Bytes], pipeline: &mut Pipeline) -> Result<Frame, Frame> {
        let protocol = match args.first().map(|version| integer(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Frame::error("NOPROTO unsupported protocol version")),
            Some(None) => return Err(Frame::error("ERR Protocol version is not an integer or out of range")),
        };
        let mut options = args.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match (&*option.to_ascii_lowercase(), rest) {
                (b"auth", [user, _, rest @ ..]) => authenticate(user).map(|()| rest)?,
                (b"setname", [name, rest @ ..]) => {
                    self.name = client_name(name)?;
                    rest
                }
                _ => return Err(Frame::error(format_args!("ERR Syntax error in HELLO option '{}'", quoted(option)))),
            };
        }
        self.protocol = protocol;
        pipeline.push(Step::Speak(protocol));
        Ok(Frame::Map(vec![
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
        Ok(match (&*action.to_ascii_lowercase(), args) {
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

    /// Some clients subscribe as they connect. There is no PUBLISH, so a subscriber misses nothing.
    fn subscriptions(&mut self, name: &'static str, args: &[Bytes], pipeline: &mut Pipeline) -> Result<(), Frame> {
        let joining = name == "subscribe";
        if joining
            && (self.channels.len() + args.len() > MAX_CHANNELS || args.iter().any(|channel| channel.len() > MAX_NAME))
        {
            return Err(Frame::error(format_args!(
                "ERR a connection is limited to {MAX_CHANNELS} channels of {MAX_NAME} bytes"
            )));
        }
        let mut confirm = |channel: Frame, count: usize| {
            pipeline.push(Step::Say(Frame::Push(vec![Frame::bulk(name), channel, Frame::Integer(count as i64)])));
        };
        let channels = if args.is_empty() { self.channels.clone() } else { args.to_vec() };
        if channels.is_empty() {
            confirm(Frame::Null, 0);
        }
        for channel in channels {
            self.channels.retain(|other| *other != channel);
            self.channels.extend(joining.then(|| Bytes::copy_from_slice(&channel)));
            confirm(Frame::Bulk(channel), self.channels.len());
        }
        Ok(())
    }
}

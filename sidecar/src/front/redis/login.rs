//! Logins. Larder has no users: whatever runs in the pod may use its loopback ports. A URL that was written for
//! another Redis has a login all the same, so any is accepted. None is kept, and so none can be shown.

use bytes::Bytes;
use larder_redis::{
    Frame, OK, Protocol,
    words::{lower, quoted, unknown_subcommand, wrong_arity},
};
use larder_values::integer;

use super::clients::Client;
use crate::execute::info;

/// The one user that every connection has.
const USER: &str = "default";

/// A client on another host is refused, since it would believe that its password protects something.
pub fn accept(client: &Client) -> Result<Frame, Frame> {
    if client.is_on_loopback() {
        Ok(OK)
    } else {
        Err(Frame::error("ERR Larder checks no passwords, so it accepts a login only on loopback"))
    }
}

/// The subcommands of `ACL` by which clients learn who they are.
pub fn acl(action: &[u8], args: &[Bytes]) -> Frame {
    match (&*lower(action), args) {
        (b"whoami", []) => Frame::bulk(USER),
        (b"users", []) => Frame::Array(vec![Frame::bulk(USER)]),
        (b"list", []) => Frame::Array(vec![Frame::bulk(format!("user {USER} on nopass ~* &* +@all"))]),
        (b"help", []) => Frame::help("ACL", &["LIST", "USERS", "WHOAMI"]),
        (known @ (b"whoami" | b"users" | b"list" | b"help"), _) => wrong_arity(&format!("acl|{}", quoted(known))),
        _ => unknown_subcommand("ACL", action),
    }
}

/// Whether a command's arguments may hold a login, as they would in Redis. Those that Larder refuses count too.
pub fn may_be_in(words: &[Bytes]) -> bool {
    match &*lower(&words[0]) {
        b"auth" | b"hello" | b"acl" | b"migrate" => true,
        b"config" => words.iter().any(|word| matches!(&*lower(word), b"requirepass" | b"masterauth" | b"masteruser")),
        _ => false,
    }
}

/// `HELLO`. Returns the protocol from now on, and the reply.
pub fn hello(client: &Client, present: Protocol, args: &[Bytes]) -> Result<(Protocol, Frame), Frame> {
    let protocol = match args.first().map(|version| integer(version)) {
        None => present,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Frame::error("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Frame::error("ERR Protocol version is not an integer or out of range")),
    };
    let mut options = args.get(1..).unwrap_or_default();
    while let [option, rest @ ..] = options {
        options = match (&*lower(option), rest) {
            (b"auth", [_, _, rest @ ..]) => accept(client).map(|_| rest)?,
            (b"setname", [name, rest @ ..]) => client.set_name(name).map(|()| rest)?,
            _ => return Err(Frame::error(format_args!("ERR Syntax error in HELLO option '{}'", quoted(option)))),
        };
    }

    let reply = Frame::map([
        ("server", Frame::bulk("redis")),
        ("version", Frame::bulk(info::REDIS_VERSION)),
        ("proto", Frame::Integer(if protocol == Protocol::Resp3 { 3 } else { 2 })),
        ("id", Frame::Integer(client.id as i64)),
        ("mode", Frame::bulk("standalone")),
        ("role", Frame::bulk("master")),
        ("modules", Frame::Array(Vec::new())),
    ]);
    Ok((protocol, reply))
}

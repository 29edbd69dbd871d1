//! Logins. Larder has no users: whatever runs in the pod may use its loopback ports. A URL that was written for
//! another Redis has a login all the same, so any is accepted. None is kept, and so none can be shown.

use bytes::Bytes;
use larder_resp::{
    Frame, OK,
    words::{lower, quoted, unknown_subcommand, wrong_arity},
};

use super::clients::Client;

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

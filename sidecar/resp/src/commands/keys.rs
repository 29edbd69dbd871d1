//! The commands on items of any kind.

use bytes::Bytes;
use larder_replication::{Command, ExpireIf, Expiry, Operation, Tags};

use super::{
    expiry::{Unit, expire_if},
    one,
};
use crate::{
    Frame, Gather, Plan, Shape, failed,
    words::{lower, number, syntax_error, texts},
};

pub fn plan(name: &str, args: &[Bytes], now: u64) -> Result<Plan, Frame> {
    let each = |command: Command| {
        let operations = args.iter().map(|key| Operation { key: key.clone(), command: command.clone() });
        Ok(Plan::Each(operations.collect(), Gather::Count))
    };
    let transfer = |to: &Bytes, database, keep, replace| {
        Ok(Plan::Transfer { from: args[0].clone(), to: to.clone(), database, keep, replace })
    };
    let planned = match name {
        "del" | "unlink" => return each(Command::Delete),
        "exists" | "touch" => return each(Command::Exists),
        "rename" | "renamenx" => return transfer(&args[1], None, false, name == "rename"),
        "move" => return transfer(&args[0], Some(number(&args[1])?), false, false),
        "copy" => {
            let (mut database, mut replace, mut options) = (None, false, args[2..].iter());
            while let Some(option) = options.next() {
                match &*lower(option) {
                    b"replace" => replace = true,
                    b"db" => database = Some(number(options.next().ok_or_else(syntax_error)?)?),
                    _ => return Err(syntax_error()),
                }
            }
            if database.is_none() && args[0] == args[1] {
                return Err(Frame::error("ERR source and destination objects are the same"));
            }
            return transfer(&args[1], database, true, replace);
        }
        "type" => (Command::Kind, Shape::Plain),
        "persist" => (Command::Expire(Expiry::Never, ExpireIf { has_one: true, ..ExpireIf::default() }), Shape::Plain),
        "ttl" => (Command::Ttl, Shape::Seconds),
        "pttl" => (Command::Ttl, Shape::Plain),
        "expiretime" => (Command::ExpiresAt, Shape::Seconds),
        "pexpiretime" => (Command::ExpiresAt, Shape::Plain),
        "larder.tags" => (Command::Fetch, Shape::Tags),
        "larder.tag" => {
            (Command::Retag(Tags::new(&texts(&args[1..])?).map_err(|failure| failed(&failure))?), Shape::Plain)
        }
        _ => {
            let (when, unit) =
                (expire_if(&args[2..])?, Unit { in_millis: name.starts_with('p'), absolute: name.ends_with("at") });
            (Command::Expire(unit.expiry(name, &args[1], i64::MIN, now)?, when), Shape::Plain)
        }
    };
    Ok(one(&args[0], planned))
}

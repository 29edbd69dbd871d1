//! This member's Redis connections, and `CLIENT`.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use larder_redis::{
    Frame, OK, Protocol,
    words::{at_least, lower, number, quoted, refusal, syntax_error, unknown_subcommand, wrong_arity},
};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::hub::Inbox;

const MAX_NAME: usize = 1024;

/// What a connection says of itself.
#[derive(Clone, Copy, Default)]
pub struct Status {
    pub database: i64,
    pub command: &'static str,
    pub protocol: Protocol,
    /// To channels, patterns and shards.
    pub subscriptions: [usize; 3],
    pub queued: Option<usize>,
    /// If it tracks keys: the client that is told of them, or 0 for itself.
    pub redirect: Option<i64>,
}

/// From another connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Close,
    /// The next two end a blocked command.
    TimeOut,
    Fail,
}

struct State {
    status: Status,
    active_at: Instant,
    name: Bytes,
    /// The name and version of the client's library.
    library: [Bytes; 2],
    is_blocked: bool,
    order: Option<Order>,
}

pub struct Client {
    pub id: usize,
    /// The client's messages and invalidations.
    pub inbox: Arc<Inbox>,
    /// The client's, and this end's.
    addresses: [Option<SocketAddr>; 2],
    opened_at: Instant,
    state: Mutex<State>,
    ordered: Notify,
}

/// A client counts as blocked for as long as this is kept.
pub struct Blocked(Arc<Client>);

impl Blocked {
    pub fn new(client: &Arc<Client>) -> Self {
        client.state.lock().is_blocked = true;
        Self(client.clone())
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_blocked = false;
        state.order.take_if(|order| *order != Order::Close);
    }
}

fn label(text: &[u8], what: &str) -> Result<Bytes, Frame> {
    if text.len() > MAX_NAME {
        Err(refusal(format_args!("{what} are limited to {MAX_NAME} bytes.")))
    } else if text.iter().all(u8::is_ascii_graphic) {
        Ok(Bytes::copy_from_slice(text))
    } else {
        Err(refusal(format_args!("{what} cannot contain spaces, newlines or special characters.")))
    }
}

impl Client {
    pub fn publish(&self, status: Status) {
        let mut state = self.state.lock();
        state.status = status;
        state.active_at = Instant::now();
    }

    pub fn name(&self) -> Bytes {
        self.state.lock().name.clone()
    }

    pub fn set_name(&self, name: &[u8]) -> Result<(), Frame> {
        label(name, "Client names").map(|name| self.state.lock().name = name)
    }

    pub fn address(&self, is_local: bool) -> String {
        self.addresses[usize::from(is_local)].map(|address| address.to_string()).unwrap_or_default()
    }

    pub fn is_on_loopback(&self) -> bool {
        self.addresses[0].is_some_and(|address| address.ip().to_canonical().is_loopback())
    }

    pub async fn order(&self) -> Order {
        loop {
            if let Some(order) = self.state.lock().order.take() {
                return order;
            }
            self.ordered.notified().await;
        }
    }

    /// Returns whether it applies.
    fn give(&self, order: Order) -> bool {
        let mut state = self.state.lock();
        let applies = order == Order::Close || (state.is_blocked && state.order.is_none());
        if applies {
            state.order = Some(order);
            self.ordered.notify_one();
        }
        applies
    }

    fn is_of_type(&self, name: &[u8]) -> Result<bool, Frame> {
        let listens = self.state.lock().status.subscriptions != [0; 3];
        match &*lower(name) {
            b"normal" => Ok(!listens),
            b"pubsub" => Ok(listens),
            b"master" | b"replica" | b"slave" => Ok(false),
            _ => Err(refusal(format_args!("Unknown client type '{}'", quoted(name)))),
        }
    }

    /// Whether it passes one of the filters of `CLIENT KILL`.
    fn passes(&self, filter: &[u8], value: &[u8]) -> Result<bool, Frame> {
        match &*lower(filter) {
            b"id" => Ok(at_least(value, 1, "client-id should be greater than 0")? == self.id as u64),
            b"type" => self.is_of_type(value),
            b"addr" => Ok(self.address(false).as_bytes() == value),
            b"laddr" => Ok(self.address(true).as_bytes() == value),
            b"maxage" => Ok(self.opened_at.elapsed().as_secs() as i64 >= number(value)?),
            b"user" if value == b"default" => Ok(true),
            b"user" => Err(refusal(format_args!("No such user '{}'", quoted(value)))),
            b"skipme" if matches!(&*lower(value), b"yes" | b"no") => Ok(true),
            _ => Err(syntax_error()),
        }
    }

    /// Clients expect every field. Those that describe Redis's own buffers are 0.
    fn line(&self) -> String {
        let state = self.state.lock();
        let Status { database, command, protocol, subscriptions: [channels, patterns, shards], queued, redirect } =
            state.status;
        let flags = [
            (channels + patterns + shards > 0, 'P'),
            (queued.is_some(), 'x'),
            (state.is_blocked, 'b'),
            (redirect.is_some(), 't'),
        ];
        let flags = String::from_iter(flags.into_iter().filter_map(|(holds, flag)| holds.then_some(flag)));
        let [name, library, version] =
            [&state.name, &state.library[0], &state.library[1]].map(|it| String::from_utf8_lossy(it));
        format!(
            "id={} addr={} laddr={} fd=0 name={name} age={} idle={} flags={} db={database} sub={channels} \
             psub={patterns} ssub={shards} multi={} qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 \
             omem=0 tot-mem=0 events=r cmd={command} user=default redir={} resp={} lib-name={library} lib-ver={version}\n",
            self.id,
            self.address(false),
            self.address(true),
            self.opened_at.elapsed().as_secs(),
            state.active_at.elapsed().as_secs(),
            if flags.is_empty() { "N" } else { &flags },
            queued.map_or(-1, |count| count as i64),
            redirect.unwrap_or(-1),
            if protocol == Protocol::Resp3 { 3 } else { 2 },
        )
    }
}

#[derive(Default)]
pub struct Clients(Mutex<BTreeMap<usize, Arc<Client>>>);

impl Clients {
    pub fn add(&self, id: usize, inbox: Arc<Inbox>, addresses: [Option<SocketAddr>; 2]) -> Arc<Client> {
        let now = Instant::now();
        let status = Status { command: "NULL", ..Status::default() };
        let (name, library) = Default::default();
        let state = Mutex::new(State { status, active_at: now, name, library, is_blocked: false, order: None });
        let client = Arc::new(Client { id, inbox, addresses, opened_at: now, state, ordered: Notify::new() });
        self.0.lock().insert(id, client.clone());
        client
    }

    pub fn find(&self, id: usize) -> Option<Arc<Client>> {
        self.0.lock().get(&id).cloned()
    }

    pub fn remove(&self, id: usize) {
        self.0.lock().remove(&id);
    }

    fn those(&self, passes: impl Fn(&Client) -> Result<bool, Frame>) -> Result<Vec<Arc<Client>>, Frame> {
        let all = self.0.lock();
        all.values()
            .filter_map(|client| passes(client).map(|passes| passes.then(|| client.clone())).transpose())
            .collect()
    }

    fn list(&self, args: &[Bytes]) -> Result<Frame, Frame> {
        let found = match args {
            [] => self.those(|_| Ok(true))?,
            [filter, name] if lower(filter) == b"type" => self.those(|client| client.is_of_type(name))?,
            [filter, ids @ ..] if lower(filter) == b"id" && !ids.is_empty() => {
                let ids = ids
                    .iter()
                    .map(|id| at_least(id, 0, "Invalid client ID"))
                    .collect::<Result<std::collections::HashSet<_>, _>>()?;
                self.those(|client| Ok(ids.contains(&(client.id as u64))))?
            }
            _ => return Err(syntax_error()),
        };
        Ok(Frame::Text(found.iter().map(|client| client.line()).collect()))
    }

    fn kill(&self, me: &Client, args: &[Bytes]) -> Result<Frame, Frame> {
        let close = |found: Vec<Arc<Client>>| found.iter().filter(|client| client.give(Order::Close)).count();
        if let [address] = args {
            let count = close(self.those(|client| client.passes(b"addr", address))?);
            return if count > 0 { Ok(OK) } else { Err(refusal("No such client")) };
        }
        let (filters @ [_, ..], []) = args[..args.len().min(33)].as_chunks() else { return Err(syntax_error()) };
        let spares_me = !filters.iter().any(|[filter, value]| lower(filter) == b"skipme" && lower(value) == b"no");
        let passes = |client: &Client| {
            filters.iter().try_fold(!spares_me || client.id != me.id, |all, [filter, value]| {
                Ok(client.passes(filter, value)? && all)
            })
        };
        Ok(Frame::Integer(close(self.those(passes)?) as i64))
    }

    fn unblock(&self, id: &[u8], how: Option<&Bytes>) -> Result<Frame, Frame> {
        let order = match how.map(|word| lower(word)).as_deref() {
            None | Some(b"timeout") => Order::TimeOut,
            Some(b"error") => Order::Fail,
            _ => return Err(refusal("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        };
        let id = number(id)? as usize;
        Ok(Frame::Integer(self.0.lock().get(&id).is_some_and(|client| client.give(order)).into()))
    }

    pub fn run(&self, me: &Client, action: &[u8], args: &[Bytes]) -> Result<Frame, Frame> {
        Ok(match (&*lower(action), args) {
            (b"id", []) => Frame::Integer(me.id as i64),
            (b"getname", []) => Some(me.name()).filter(|name| !name.is_empty()).map_or(Frame::Null, Frame::Bulk),
            (b"setname", [name]) => me.set_name(name).map(|()| OK)?,
            (b"setinfo", [what, text]) => {
                let known = [&b"lib-name"[..], b"lib-ver"].iter().position(|known| what.eq_ignore_ascii_case(known));
                let index = known.ok_or_else(|| refusal(format_args!("Unrecognized option '{}'", quoted(what))))?;
                me.state.lock().library[index] = label(text, &quoted(what))?;
                OK
            }
            (b"info", []) => Frame::Text(me.line()),
            (b"list", _) => self.list(args)?,
            (b"kill", [_, ..]) => self.kill(me, args)?,
            (b"unblock", [id, how @ ..]) if how.len() < 2 => self.unblock(id, how.first())?,
            // Only a client that does not read is ever evicted.
            (b"no-evict", [how]) => matches!(&*lower(how), b"on" | b"off").then_some(OK).ok_or_else(syntax_error)?,
            (b"help", []) => Frame::help(
                "CLIENT",
                &[
                    "CACHING YES|NO",
                    "GETNAME",
                    "GETREDIR",
                    "ID",
                    "INFO",
                    "KILL <filter> <value> ...",
                    "LIST [TYPE <type>] [ID <id> ...]",
                    "NO-EVICT ON|OFF",
                    "REPLY ON|OFF|SKIP",
                    "SETINFO LIB-NAME|LIB-VER <value>",
                    "SETNAME <name>",
                    "TRACKING ON|OFF [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN|OPTOUT] [NOLOOP]",
                    "TRACKINGINFO",
                    "UNBLOCK <id> [TIMEOUT|ERROR]",
                ],
            ),
            (
                known @ (b"id" | b"getname" | b"setname" | b"setinfo" | b"info" | b"kill" | b"unblock" | b"no-evict"),
                _,
            ) => wrong_arity(&format!("client|{}", quoted(known))),
            _ => unknown_subcommand("CLIENT", action),
        })
    }
}

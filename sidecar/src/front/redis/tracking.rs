//! The subcommands of `CLIENT` for clients that keep a cache of their own.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use larder_redis::{
    Frame, OK,
    words::{lower, number, quoted, refusal, syntax_error, wrong_arity},
};
use larder_values::MAX_KEY;

use super::clients::{Client, Clients};
use crate::{
    core::Core,
    hub::{Inbox, Tracker},
    services::subscriptions::{start_tracking, wait_until_listening},
};

const MAX_PREFIXES: usize = 256;
const MAX_PREFIX_BYTES: usize = MAX_KEY;

#[derive(Clone, Default)]
struct Options {
    redirect: Option<(usize, Weak<Inbox>)>,
    is_broadcast: bool,
    prefixes: Vec<Bytes>,
    opts_in: bool,
    opts_out: bool,
    skips_own_writes: bool,
    /// `CLIENT CACHING` has been given for the next command or transaction.
    has_opted: bool,
}

impl Options {
    /// Whether the keys that the present command reads are to be tracked.
    fn tracks_reads(&self) -> bool {
        !self.is_broadcast && if self.opts_in { self.has_opted } else { !self.has_opted }
    }

    fn redirect(&self) -> i64 {
        self.redirect.as_ref().map_or(0, |(id, _)| *id as i64)
    }

    /// Whether these options may follow `before`, whose prefixes they then have too.
    fn check(&mut self, before: Option<&Self>) -> Result<(), Frame> {
        let switch = "You can't switch";
        let first = "before disabling tracking for this client, and then re-enabling it with a different mode.";
        if !self.is_broadcast && !self.prefixes.is_empty() {
            return Err(refusal("PREFIX option requires BCAST mode to be enabled"));
        } else if before.is_some_and(|before| before.is_broadcast != self.is_broadcast) {
            return Err(refusal(format_args!("{switch} BCAST mode on/off {first}")));
        } else if self.is_broadcast && (self.opts_in || self.opts_out) {
            return Err(refusal("OPTIN and OPTOUT are not compatible with BCAST"));
        } else if self.opts_in && self.opts_out {
            return Err(refusal("You can't use both OPTIN and OPTOUT"));
        } else if before.is_some_and(|it| (self.opts_in && it.opts_out) || (self.opts_out && it.opts_in)) {
            return Err(refusal(format_args!("{switch} OPTIN/OPTOUT mode {first}")));
        }
        let known = before.map_or(&[][..], |before| &before.prefixes);
        let all = || known.iter().chain(&self.prefixes);
        if all().count() > MAX_PREFIXES || all().map(Bytes::len).sum::<usize>() > MAX_PREFIX_BYTES {
            return Err(refusal(format_args!(
                "a client may track {MAX_PREFIXES} prefixes, of {MAX_PREFIX_BYTES} bytes"
            )));
        }
        for (at, prefix) in self.prefixes.iter().enumerate() {
            let others = known
                .iter()
                .map(|it| (it, "an existing"))
                .chain(self.prefixes[at + 1..].iter().map(|it| (it, "another provided")));
            if let Some((other, which)) =
                others.into_iter().find(|(it, _)| it.starts_with(prefix) || prefix.starts_with(it))
            {
                let prefix = quoted(prefix);
                let other = quoted(other);
                let rule = "Prefixes for a single client must not overlap.";
                return Err(refusal(format_args!("Prefix '{prefix}' overlaps with {which} prefix '{other}'. {rule}")));
            }
        }
        self.prefixes.extend((self.is_broadcast && self.prefixes.is_empty()).then(Bytes::new));
        self.prefixes.extend_from_slice(known);
        self.prefixes.sort();
        self.prefixes.dedup();
        Ok(())
    }

    fn describe(tracking: Option<&Self>) -> Frame {
        let it = tracking.cloned().unwrap_or_default();
        let flags = [
            (tracking.is_some(), "on"),
            (tracking.is_none(), "off"),
            (it.is_broadcast, "bcast"),
            (it.opts_in, "optin"),
            (it.opts_in && it.has_opted, "caching-yes"),
            (it.opts_out, "optout"),
            (it.opts_out && it.has_opted, "caching-no"),
            (it.skips_own_writes, "noloop"),
            (it.redirect.as_ref().is_some_and(|(_, inbox)| inbox.strong_count() == 0), "broken_redirect"),
        ];
        Frame::map([
            ("flags", Frame::Set(flags.into_iter().filter(|it| it.0).map(|it| Frame::bulk(it.1)).collect())),
            ("redirect", Frame::Integer(tracking.map_or(-1, Self::redirect))),
            ("prefixes", Frame::Array(it.prefixes.into_iter().map(Frame::Bulk).collect())),
        ])
    }
}

/// One connection's tracking, which ends when this is dropped.
pub struct Tracking<'a> {
    core: &'a Arc<Core>,
    client: Arc<Client>,
    /// `None` while tracking is off.
    options: Option<Box<Options>>,
}

impl Drop for Tracking<'_> {
    fn drop(&mut self) {
        self.stop();
    }
}

impl<'a> Tracking<'a> {
    pub fn new(core: &'a Arc<Core>, client: Arc<Client>) -> Self {
        Self { core, client, options: None }
    }

    pub fn is_on(&self) -> bool {
        self.options.is_some()
    }

    pub fn tracks_reads(&self) -> bool {
        self.options.as_ref().is_some_and(|options| options.tracks_reads())
    }

    pub fn skips_own_writes(&self) -> bool {
        self.options.as_ref().is_some_and(|options| options.skips_own_writes)
    }

    /// The client that is told of the keys, or 0 for this one.
    pub fn redirect(&self) -> Option<i64> {
        self.options.as_deref().map(Options::redirect)
    }

    /// The command or transaction that `CLIENT CACHING` was for is over.
    pub fn end_opting(&mut self) {
        if let Some(options) = &mut self.options {
            options.has_opted = false;
        }
    }

    /// `None` for any other subcommand.
    pub async fn run(&mut self, clients: &Clients, action: &[u8], args: &[Bytes]) -> Result<Option<Frame>, Frame> {
        Ok(Some(match (&*lower(action), args) {
            (b"tracking", [switch, options @ ..]) => self.track(clients, switch, options).await?,
            (b"caching", [answer]) => self.opt(answer)?,
            (b"trackinginfo", []) => Options::describe(self.options.as_deref()),
            (b"getredir", []) => Frame::Integer(self.redirect().unwrap_or(-1)),
            (known @ (b"tracking" | b"caching" | b"trackinginfo" | b"getredir"), _) => {
                wrong_arity(&format!("client|{}", quoted(known)))
            }
            _ => return Ok(None),
        }))
    }

    pub fn stop(&mut self) {
        if self.options.take().is_some() {
            self.core.hub.tracking.lock().remove_client(self.client.id);
        }
    }

    async fn track(&mut self, clients: &Clients, switch: &[u8], options: &[Bytes]) -> Result<Frame, Frame> {
        let mut tracking = Options::default();
        let mut options = options.iter();
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or_else(syntax_error);
            match &*lower(option) {
                b"bcast" => tracking.is_broadcast = true,
                b"optin" => tracking.opts_in = true,
                b"optout" => tracking.opts_out = true,
                b"noloop" => tracking.skips_own_writes = true,
                b"prefix" => tracking.prefixes.push(Bytes::copy_from_slice(value()?)),
                b"redirect" if tracking.redirect.is_some() => {
                    return Err(refusal("A client can only redirect to a single other client"));
                }
                b"redirect" => {
                    let other = clients.find(number(value()?)? as usize);
                    let other = other.ok_or_else(|| refusal("The client ID you want redirect to does not exist"))?;
                    tracking.redirect = Some((other.id, Arc::downgrade(&other.inbox)));
                }
                _ => return Err(syntax_error()),
            }
        }
        match &*lower(switch) {
            b"on" => tracking.check(self.options.as_deref())?,
            b"off" => {
                self.stop();
                return Ok(OK);
            }
            _ => return Err(syntax_error()),
        }
        let tracker = Tracker::new(self.client.inbox.clone(), tracking.redirect.clone(), tracking.prefixes.clone());
        start_tracking(self.core, self.client.id, tracker);
        self.options = Some(Box::new(tracking));
        wait_until_listening(self.core).await.inspect_err(|_| self.stop())?;
        Ok(OK)
    }

    fn opt(&mut self, answer: &[u8]) -> Result<Frame, Frame> {
        let only =
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled";
        let tracking = self.options.as_mut().ok_or_else(|| refusal(only))?;
        let (fits, answer, mode) = match &*lower(answer) {
            b"yes" => (tracking.opts_in, "YES", "OPTIN"),
            b"no" => (tracking.opts_out, "NO", "OPTOUT"),
            _ => return Err(syntax_error()),
        };
        tracking.has_opted |= fits;
        let invalid =
            || refusal(format_args!("CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."));
        fits.then_some(OK).ok_or_else(invalid)
    }
}

//! The subcommands of `CLIENT` for clients that keep a cache of their own.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use larder_replication::MAX_KEY;
use larder_resp::{
    Frame, OK,
    words::{lower, number, quoted, refusal, syntax_error, wrong_arity},
};

use super::connection::{Connection, Stop};
use crate::hub::{self, Inbox, Tracker};

const MAX_PREFIXES: usize = 256;
const MAX_PREFIX_BYTES: usize = MAX_KEY;

#[derive(Clone, Default)]
pub struct Tracking {
    redirect: Option<(usize, Weak<Inbox>)>,
    is_broadcast: bool,
    prefixes: Vec<Bytes>,
    opts_in: bool,
    opts_out: bool,
    pub spares_own: bool,
    /// `CLIENT CACHING` has been given for the next command or transaction.
    pub has_opted: bool,
}

impl Tracking {
    /// Whether the keys that the present command reads are to be tracked.
    pub fn tracks_reads(&self) -> bool {
        !self.is_broadcast && if self.opts_in { self.has_opted } else { !self.has_opted }
    }

    pub fn redirect(&self) -> i64 {
        self.redirect.as_ref().map_or(0, |(id, _)| *id as i64)
    }

    /// Whether it may follow `before`, whose prefixes it then has too.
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
                let (prefix, other) = (quoted(prefix), quoted(other));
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
            (it.spares_own, "noloop"),
            (it.redirect.as_ref().is_some_and(|(_, inbox)| inbox.strong_count() == 0), "broken_redirect"),
        ];
        Frame::map([
            ("flags", Frame::Set(flags.into_iter().filter(|it| it.0).map(|it| Frame::bulk(it.1)).collect())),
            ("redirect", Frame::Integer(tracking.map_or(-1, Self::redirect))),
            ("prefixes", Frame::Array(it.prefixes.into_iter().map(Frame::Bulk).collect())),
        ])
    }
}

impl Connection<'_> {
    /// `None` for any other subcommand.
    pub(super) async fn on_tracking(&mut self, action: &[u8], args: &[Bytes]) -> Result<Option<Frame>, Stop> {
        Ok(Some(match (&*lower(action), args) {
            (b"tracking", [switch, options @ ..]) => self.track(switch, options).await?,
            (b"caching", [answer]) => self.opt(answer)?,
            (b"trackinginfo", []) => Tracking::describe(self.tracking.as_deref()),
            (b"getredir", []) => Frame::Integer(self.tracking.as_deref().map_or(-1, Tracking::redirect)),
            (known @ (b"tracking" | b"caching" | b"trackinginfo" | b"getredir"), _) => {
                wrong_arity(&format!("client|{}", quoted(known)))
            }
            _ => return Ok(None),
        }))
    }

    pub(super) fn stop_tracking(&mut self) {
        if self.tracking.take().is_some() {
            hub::set_tracker(self.driver, self.client.id, None);
        }
    }

    async fn track(&mut self, switch: &[u8], options: &[Bytes]) -> Result<Frame, Stop> {
        let (mut tracking, mut options) = (Tracking::default(), options.iter());
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or_else(syntax_error);
            match &*lower(option) {
                b"bcast" => tracking.is_broadcast = true,
                b"optin" => tracking.opts_in = true,
                b"optout" => tracking.opts_out = true,
                b"noloop" => tracking.spares_own = true,
                b"prefix" => tracking.prefixes.push(Bytes::copy_from_slice(value()?)),
                b"redirect" if tracking.redirect.is_some() => {
                    return Err(refusal("A client can only redirect to a single other client").into());
                }
                b"redirect" => {
                    let other = self.server.clients.find(number(value()?)? as usize);
                    let other = other.ok_or_else(|| refusal("The client ID you want redirect to does not exist"))?;
                    tracking.redirect = Some((other.id, Arc::downgrade(&other.inbox)));
                }
                _ => return Err(syntax_error().into()),
            }
        }
        match &*lower(switch) {
            b"on" => tracking.check(self.tracking.as_deref())?,
            b"off" => {
                self.stop_tracking();
                return Ok(OK);
            }
            _ => return Err(syntax_error().into()),
        }
        let tracker = Tracker::new(self.client.inbox.clone(), tracking.redirect.clone(), tracking.prefixes.clone());
        hub::set_tracker(self.driver, self.client.id, Some(tracker));
        self.tracking = Some(Box::new(tracking));
        hub::settle(self.driver).await.inspect_err(|_| self.stop_tracking())?;
        Ok(OK)
    }

    fn opt(&mut self, answer: &[u8]) -> Result<Frame, Frame> {
        let only =
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled";
        let tracking = self.tracking.as_mut().ok_or_else(|| refusal(only))?;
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

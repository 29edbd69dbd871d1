//! The API server: the Lease and the map, each written by compare-and-swap, and the members' tokens.

use std::{collections::BTreeMap, sync::Arc};

use larder_placement::{ClusterMap, Epoch};

use crate::network::{API, Host, Wires};

pub enum Request {
    ReadLease,
    /// In the caller's name, if the Lease still has that version.
    WriteLease(u64),
    ReadMap,
    /// If the stored map still has that epoch.
    WriteMap(Epoch, Arc<ClusterMap>),
}

pub enum Response {
    Lease { holder: Option<Host>, version: u64 },
    LeaseWritten,
    Map(Arc<ClusterMap>),
    MapWritten(Arc<ClusterMap>),
    Conflict,
}

/// Tells one request from another.
pub type Ticket = u64;

#[derive(Default)]
pub struct Api {
    /// Until then it answers nothing, and resets nothing.
    pub away_until: u64,
    pub map: Arc<ClusterMap>,
    pub holder: Option<Host>,
    /// Until when each pod's token has expired.
    pub expired: BTreeMap<Host, u64>,
    version: u64,
    tickets: Ticket,
    /// Each with when it arrives. A request is carried out even if its sender has died or given up since.
    requests: BTreeMap<Ticket, (u64, Host, Request)>,
    responses: BTreeMap<Ticket, (u64, Response)>,
}

impl Api {
    pub fn is_reachable(&self, from: Host, wires: &Wires, now: u64) -> bool {
        now >= self.away_until && wires.joins(from, API)
    }

    pub fn accepts_token(&self, pod: Host, now: u64) -> bool {
        self.expired.get(&pod).is_none_or(|&until| now >= until)
    }

    pub fn send(&mut self, from: Host, request: Request, due: u64) -> Ticket {
        self.tickets += 1;
        self.requests.insert(self.tickets, (due, from, request));
        self.tickets
    }

    pub fn receive(&mut self, ticket: Ticket, now: u64) -> Option<Response> {
        self.responses.get(&ticket).filter(|(due, _)| *due <= now)?;
        self.responses.remove(&ticket).map(|(_, response)| response)
    }

    /// Carries out one request. Returns the map that it replaced, and who wrote the new one.
    pub fn step(&mut self, wires: &Wires, now: u64, rng: &mut fastrand::Rng) -> Option<(Arc<ClusterMap>, Host)> {
        let (ticket, (_, from, request)) = self.requests.extract_if(.., |_, (due, ..)| *due <= now).next()?;
        if now < self.away_until || wires.cut.contains(&(from, API)) {
            return None;
        }
        let mut replaced = None;
        let response = match request {
            Request::ReadLease => Response::Lease { holder: self.holder, version: self.version },
            Request::WriteLease(version) if version == self.version => {
                (self.holder, self.version) = (Some(from), version + 1);
                Response::LeaseWritten
            }
            Request::ReadMap => Response::Map(self.map.clone()),
            Request::WriteMap(base, map) if base == self.map.epoch => {
                replaced = Some((std::mem::replace(&mut self.map, map.clone()), from));
                Response::MapWritten(map)
            }
            Request::WriteLease(_) | Request::WriteMap(..) => Response::Conflict,
        };
        if !wires.cut.contains(&(API, from)) {
            self.responses.insert(ticket, (now + wires.delay(API, from, rng), response));
        }
        replaced
    }
}

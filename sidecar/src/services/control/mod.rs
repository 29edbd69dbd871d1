//! The streams to the operator's replicas. Reports go up to all; maps, stores and standing come down from the leader.

mod dial;
mod maps;
mod meter;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, anyhow};
use futures::{StreamExt, stream::BoxStream};
use larder_member::{Contact, Contacts};
use larder_placement::{Time, stored};
use larder_proto::control::{
    FromMember, FromOperator, HeldMap, Renew, Welcome, from_member::Kind as Up, from_operator::Kind as Down,
};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use tokio_stream::StreamMap;

pub use self::meter::Meter;
use self::{
    dial::{Dialler, Opened, WELCOME_TIMEOUT},
    maps::Maps,
};
use super::stores::Stores;
use crate::{args::Args, clock, core::Core, identity::Identity};

/// Reports that are due early are still this far apart, so that one covers many partitions.
const REPORT_GAP: Duration = Duration::from_millis(5);

struct Stream {
    up: mpsc::Sender<FromMember>,
    maps: Maps,
}

pub struct Control {
    dialler: Arc<Dialler>,
    contacts: Contacts,
    dials: JoinSet<(Contact, anyhow::Result<Opened>)>,
    /// Both by the replica's name. What comes from a replica always ends in an error.
    streams: BTreeMap<String, Stream>,
    incoming: StreamMap<String, BoxStream<'static, anyhow::Result<FromOperator>>>,
    renew_at: Instant,
    /// The last error that was logged, through the Service and from a replica.
    complaints: BTreeMap<bool, String>,
    /// The operator has said that this member need not wait for a handover.
    pub is_dismissed: Arc<AtomicBool>,
}

fn renewal(welcome: &Welcome) -> Instant {
    Instant::now() + Duration::from_millis(welcome.renew_after_millis.clamp(100, 1 << 40))
}

impl Control {
    pub fn new(args: &Args, peer_address: SocketAddr) -> anyhow::Result<Self> {
        Ok(Self {
            dialler: Arc::new(Dialler::new(args, peer_address)?),
            contacts: Contacts::new(clock::time(), fastrand::f64()),
            dials: JoinSet::new(),
            streams: BTreeMap::new(),
            incoming: StreamMap::new(),
            renew_at: Instant::now(),
            complaints: BTreeMap::new(),
            is_dismissed: Arc::default(),
        })
    }

    /// Tries until some replica has welcomed this member.
    pub async fn join(&mut self) -> Identity {
        loop {
            let wait = self.start_dials();
            tokio::select! {
                Some(Ok((contact, opened))) = self.dials.join_next() => {
                    let dialler = self.dialler.clone();
                    if let Some(identity) = self.dialled(&contact, opened, |it| Identity::new(&dialler.keys, it)) {
                        return identity;
                    }
                }
                () = sleep(wait) => {}
            }
        }
    }

    pub async fn run(mut self, core: Arc<Core>, stores: Arc<Stores>, mut meter: Meter) {
        let mut reported = Instant::now();
        let mut report_at = reported;
        loop {
            let dial_at = Instant::now() + self.start_dials();
            let wake_at = report_at.min(dial_at).min(self.renew_at);
            tokio::select! {
                () = core.outputs.report_due.notified() => report_at = report_at.min(reported + REPORT_GAP),
                () = sleep_until(wake_at) => {}
                Some(Ok((contact, opened))) = self.dials.join_next() => {
                    let dialler = self.dialler.clone();
                    let was_alone = self.streams.is_empty();
                    if self.dialled(&contact, opened, |it| core.identity.renew(&dialler.keys, it)).is_some() {
                        report_at = Instant::now();
                        if was_alone {
                            tracing::info!("reached the operator again");
                        }
                    }
                }
                Some((replica, message)) = self.incoming.next() => {
                    if let Err(error) = message.and_then(|message| self.handle(&replica, message, &core, &stores)) {
                        self.close(&replica, &error);
                    }
                }
            }
            let now = Instant::now();
            if now >= report_at {
                let report = meter.report(&core, &stores, self.contacts.leader_silence(clock::time()));
                self.send(&Up::Report(Box::new(report)));
                reported = now;
                report_at = now + core.view().map.heartbeat();
            }
            if now >= self.renew_at {
                self.send(&Up::Renew(Renew {}));
                self.renew_at = now + WELCOME_TIMEOUT;
            }
        }
    }

    /// Returns how long it is until the next is due.
    fn start_dials(&mut self) -> Duration {
        let now = clock::time();
        while let Some(contact) = self.contacts.poll_dial(now) {
            let dialler = self.dialler.clone();
            let attends = Vec::from_iter(self.contacts.open()).join(",");
            self.dials.spawn(async move {
                let opened = dialler.open(&contact, &attends).await;
                (contact, opened)
            });
        }
        self.contacts.next_dial(now).map_or(WELCOME_TIMEOUT, |due| due.since(now))
    }

    /// Keeps the stream if `accept` takes its welcome.
    fn dialled<T>(
        &mut self,
        contact: &Contact,
        opened: anyhow::Result<Opened>,
        accept: impl FnOnce(&Welcome) -> anyhow::Result<T>,
    ) -> Option<T> {
        let (accepted, Opened { up, down, welcome }) = match opened.and_then(|it| Ok((accept(&it.welcome)?, it))) {
            Ok(both) => both,
            Err(error) => {
                self.contacts.handle_dialled(contact, None, clock::time());
                self.complain(contact, format!("{error:#}"));
                return None;
            }
        };
        self.contacts.handle_dialled(contact, Some(&welcome.replica), clock::time());
        // Which of the two the replica listens to cannot be told.
        if self.streams.contains_key(&welcome.replica) {
            self.close(&welcome.replica, &anyhow!("two streams to it were opened at once"));
            return None;
        }
        self.complaints.clear();
        self.renew_at = renewal(&welcome);
        let messages = down.map(|message| message.map_err(|status| anyhow!("{}", status.message())));
        let end = futures::stream::iter([Err(anyhow!("it ended the stream"))]);
        self.incoming.insert(welcome.replica.clone(), messages.chain(end).boxed());
        self.streams.insert(welcome.replica, Stream { up, maps: Maps::default() });
        Some(accepted)
    }

    fn complain(&mut self, contact: &Contact, error: String) {
        if self.complaints.insert(*contact == Contact::Service, error.clone()).as_ref() != Some(&error) {
            let operator = self.dialler.address(contact);
            if self.streams.is_empty() {
                tracing::warn!(operator, "cannot reach the operator, and will keep trying: {error}");
            } else {
                tracing::info!(operator, "cannot reach another replica of the operator: {error}");
            }
        }
    }

    fn close(&mut self, replica: &str, error: &anyhow::Error) {
        self.incoming.remove(replica);
        self.streams.remove(replica);
        self.contacts.handle_closed(replica);
        if self.streams.is_empty() {
            tracing::warn!("lost the operator; reads and writes go on: {error:#}");
        } else {
            tracing::info!(replica, "lost a replica of the operator: {error:#}");
        }
    }

    /// A message that finds a queue full is dropped: the next says the same and more.
    fn send(&self, message: &Up) {
        for stream in self.streams.values() {
            _ = stream.up.try_send(FromMember { kind: Some(message.clone()) });
        }
    }

    fn handle(&mut self, replica: &str, message: FromOperator, core: &Core, stores: &Stores) -> anyhow::Result<()> {
        match message.kind {
            Some(Down::Map(part)) => {
                // A large map holds up the answers behind it.
                self.contacts.handle_led(clock::time());
                if let Some(map) = self.streams.get_mut(replica).context("the stream is closed")?.maps.add(part)? {
                    core.turn(|state| state.member.handle_map(map));
                }
            }
            Some(Down::Standing(standing)) => {
                self.contacts.handle_led(clock::time());
                core.turn(|state| state.member.handle_standing(Time(standing.sent)));
            }
            Some(Down::Noted(_)) => self.contacts.handle_led(clock::time()),
            Some(Down::Replicas(replicas)) => self.contacts.handle_replicas(replicas.addresses),
            Some(Down::Stores(configs)) => stores.configure(configs.stores),
            Some(Down::Welcome(welcome)) => {
                core.identity.renew(&self.dialler.keys, &welcome)?;
                self.renew_at = renewal(&welcome);
            }
            Some(Down::WantMap(_)) => {
                let map = Up::Map(HeldMap { bytes: stored::encode(&core.map()).into() });
                // The operator asks again if the queue is full.
                _ = self
                    .streams
                    .get(replica)
                    .context("the stream is closed")?
                    .up
                    .try_send(FromMember { kind: Some(map) });
            }
            Some(Down::Dismiss(_)) => self.is_dismissed.store(true, Relaxed),
            None => {}
        }
        Ok(())
    }
}

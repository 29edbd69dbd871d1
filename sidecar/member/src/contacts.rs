//! Which replicas of the operator a member dials, and when. It keeps a stream to each, so that whichever takes over
//! has been hearing it all along.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::Duration,
};

use larder_placement::{LEADERLESS, Time};

const REDIAL: RangeInclusive<Duration> = Duration::from_millis(20)..=Duration::from_secs(1);
/// No more replicas than this are dialled, however many are listed.
const MAX_REPLICAS: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contact {
    /// The operator's Service, which leads to any replica, perhaps a dead one.
    Service,
    Replica {
        name: String,
        address: String,
    },
}

#[derive(Default)]
struct Dial {
    is_under_way: bool,
    not_before: Time,
    wait: Duration,
}

pub struct Contacts {
    listed: Vec<Contact>,
    /// The replicas to which a stream is open. One without a name is the only one, as under `larder dev`.
    open: BTreeSet<String>,
    dials: BTreeMap<Contact, Dial>,
    led_at: Time,
    spread: f64,
}

impl Contacts {
    /// `spread`, drawn from 0 to 1, keeps members from all dialling at once.
    pub fn new(now: Time, spread: f64) -> Self {
        Self { listed: Vec::new(), open: BTreeSet::new(), dials: BTreeMap::new(), led_at: now, spread }
    }

    pub fn open(&self) -> impl Iterator<Item = &str> {
        self.open.iter().map(String::as_str)
    }

    pub fn leader_silence(&self, now: Time) -> Duration {
        now.since(self.led_at)
    }

    /// What to dial now. Each dial must end in [`Contacts::handle_dialled`].
    pub fn poll_dial(&mut self, now: Time) -> Option<Contact> {
        let due = self.unreached(now).find(|(_, not_before)| *not_before <= now)?.0.clone();
        self.dials.entry(due.clone()).or_default().is_under_way = true;
        Some(due)
    }

    /// When a dial is next due, if nothing changes.
    pub fn next_dial(&self, now: Time) -> Option<Time> {
        self.unreached(now).map(|(_, not_before)| not_before).min()
    }

    fn unreached(&self, now: Time) -> impl Iterator<Item = (&Contact, Time)> {
        // The list may be out of date, and lack the leader.
        let is_lost = self.open.is_empty() || self.leader_silence(now) >= 2 * LEADERLESS;
        let is_wanted = move |contact: &&Contact| match contact {
            _ if self.open.contains("") => false,
            Contact::Service => is_lost,
            Contact::Replica { name, .. } => !self.open.contains(name),
        };
        self.listed.iter().chain([&Contact::Service]).filter(is_wanted).filter_map(|contact| {
            match self.dials.get(contact) {
                Some(dial) => (!dial.is_under_way).then_some((contact, dial.not_before)),
                None => Some((contact, Time::default())),
            }
        })
    }

    /// `reached` names the replica that has opened a stream.
    pub fn handle_dialled(&mut self, contact: &Contact, reached: Option<&str>, now: Time) {
        self.open.extend(reached.map(Into::into));
        if reached == Some("") {
            self.listed.clear();
        }
        let Some(dial) = self.dials.get_mut(contact) else { return };
        let wait = if reached.is_some() { Duration::ZERO } else { 2 * dial.wait };
        let wait = wait.clamp(*REDIAL.start(), *REDIAL.end());
        *dial = Dial { is_under_way: false, not_before: now + wait.mul_f64(0.5 + self.spread / 2.0), wait };
    }

    pub fn handle_closed(&mut self, replica: &str) {
        self.open.remove(replica);
    }

    /// Each replica's name and address, as one of them knows them.
    pub fn handle_replicas(&mut self, replicas: impl IntoIterator<Item = (String, String)>) {
        let contact = |(name, address)| Contact::Replica { name, address };
        self.listed = replicas.into_iter().take(MAX_REPLICAS).map(contact).collect();
        self.dials
            .retain(|contact, dial| dial.is_under_way || *contact == Contact::Service || self.listed.contains(contact));
    }

    /// A replica that leads has answered a report.
    pub fn handle_led(&mut self, now: Time) {
        self.led_at = now;
    }
}

//! A cluster that moves on one millisecond at a time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use larder_coordinator::{CacheSpec, Health, Inputs, Pod};
use larder_member::{Config, Output};
use larder_partition::DiskJob;
use larder_placement::{CacheSettings, ClusterMap, Level, MemberId, Role, Topology};

use crate::{
    Sabotage,
    capacity::ballast,
    clients::{CACHE, Clients, KEYS},
    clock::Clock,
    control::Control,
    network::{Host, Wires},
    process::{Packet, Process},
    store::{Job, Store},
    transactions::Transactions,
    witnesses::Witnesses,
};

const GRACE: u64 = 30_000;

#[derive(Clone, Debug)]
pub struct Setup {
    pub settings: CacheSettings,
    pub partitions: usize,
    pub failure_timeout: Duration,
    pub config: Config,
    pub sabotage: Option<Sabotage>,
}

impl Default for Setup {
    fn default() -> Self {
        let (settings, config) = Default::default();
        Self { settings, partitions: 16, failure_timeout: Duration::from_secs(2), config, sabotage: None }
    }
}

pub struct World {
    /// In milliseconds.
    pub now: u64,
    pub inputs: Inputs,
    pub wires: Wires,
    pub clients: Clients,
    pub clients_active: bool,
    /// Whether some of the clients run transactions.
    pub has_transactions: bool,
    pub(crate) transactions: Transactions,
    pub(crate) ballast: ballast::Requests,
    /// How many copies have been begun, and how many maps stored.
    pub copies_made: usize,
    pub maps: usize,
    pub restarts: usize,
    pub(crate) witnesses: Witnesses,
    pub(crate) setup: Setup,
    pub(crate) rng: fastrand::Rng,
    pub(crate) processes: BTreeMap<Host, Process>,
    pub(crate) control: Control,
    pub(crate) store: Store,
    pub(crate) hosts: BTreeMap<MemberId, Host>,
    /// Empty between turns.
    outputs: Vec<Output>,
    pods_made: usize,
    traced: bool,
    traces_messages: bool,
    /// For each key: whether it may have changed partition.
    pub(crate) has_moved: [bool; KEYS],
    /// For each key: the moments at which a partition restarted that may have had the answers to its writes.
    pub(crate) lost_answers: [Vec<u64>; KEYS],
    /// When each deleted pod gets SIGTERM, and when SIGKILL.
    deleted: BTreeMap<Host, (u64, u64)>,
    /// For each key: the moments at which its partition restarted, and from which nothing more is promised of it.
    pub(crate) losses: [Vec<u64>; KEYS],
    pub(crate) unpromised: [Option<u64>; KEYS],
}

impl World {
    pub fn new(setup: Setup, seed: u64) -> Self {
        let cache = CacheSpec {
            id: CACHE,
            name: "cache".into(),
            partitions: setup.partitions,
            settings: setup.settings.clone(),
            is_deleted: false,
            regions: Vec::new(),
        };
        let topology = Topology(vec![Level { name: "zone".into(), node_label: "zone".into() }]);
        let mut clients = Clients::default();
        let traces_messages = std::env::var("LARDER_TRACE").is_ok_and(|what| what == "messages");
        clients.staleness = setup.settings.max_staleness.map_or(0, |bound| bound.as_millis() as u64);
        Self {
            now: 0,
            inputs: Inputs {
                topology,
                failure_timeout: setup.failure_timeout,
                caches: vec![cache],
                ..Inputs::default()
            },
            wires: Wires::default(),
            clients,
            clients_active: false,
            has_transactions: false,
            transactions: Transactions::default(),
            ballast: ballast::Requests::default(),
            copies_made: 0,
            maps: 0,
            restarts: 0,
            witnesses: Witnesses::default(),
            setup,
            rng: fastrand::Rng::with_seed(seed),
            processes: BTreeMap::new(),
            control: Control::default(),
            store: Store::new(traces_messages),
            hosts: BTreeMap::new(),
            outputs: Vec::new(),
            pods_made: 0,
            has_moved: Default::default(),
            lost_answers: Default::default(),
            traced: std::env::var_os("LARDER_TRACE").is_some(),
            traces_messages,
            deleted: BTreeMap::new(),
            losses: Default::default(),
            unpromised: Default::default(),
        }
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.control.api.map
    }

    /// Prints a line if `LARDER_TRACE` is set, with the time and the moment by which histories are ordered.
    pub(crate) fn trace(&self, line: impl FnOnce() -> String) {
        if self.traced {
            println!("{} ms, moment {}: {}", self.now, self.clients.moment, line());
        }
    }

    pub fn edit(&mut self, change: impl FnOnce(&mut Inputs)) {
        change(&mut self.inputs);
        self.control.handle_inputs();
    }

    /// Makes a pod whose sidecar has yet to [`World::start`].
    pub fn create_pod(&mut self, zone: usize, role: Role) -> Host {
        let host = self.pods_made;
        self.pods_made += 1;
        let labels = Some(vec![Some(zone.to_string())]);
        let pod = Pod { name: format!("pod-{host}"), labels, role, memory: 256 << 20, young: true, ..Pod::default() };
        self.edit(|inputs| _ = inputs.pods.insert(host.to_string(), pod));
        host
    }

    pub fn add(&mut self, zone: usize) -> Host {
        let host = self.create_pod(zone, Role::Storage);
        self.start(host);
        host
    }

    /// Starts the pod's sidecar, ending the one that runs there.
    pub fn start(&mut self, host: Host) {
        self.kill(host);
        let id = MemberId::of(&host.to_string(), self.rng.u64(..));
        self.hosts.insert(id, host);
        let process = Process::new(id, self.setup.config.clone(), Clock::drifting(&mut self.rng), self.now);
        // Without this draw, every seed would run another history than the one that it is pinned for.
        self.rng.f64();
        self.processes.insert(host, process);
    }

    pub fn kill(&mut self, host: Host) {
        if let Some(process) = self.processes.remove(&host) {
            self.control.hang_up(host, process.id, self.now);
            for other in self.processes.values_mut() {
                other.inbound.entry((host, process.id)).and_modify(|link| link.break_after(self.rng.usize(..4)));
            }
        }
    }

    /// Marks the pod for deletion. Its application goes on for `lingers` milliseconds.
    pub fn delete(&mut self, host: Host, lingers: u64) {
        self.deleted.entry(host).or_insert((self.now + lingers, self.now + GRACE));
        self.edit(|inputs| {
            inputs.pods.entry(host.to_string()).and_modify(|pod| pod.leaving = Some(Duration::from_millis(GRACE)));
        });
    }

    /// The pods that are not marked for deletion.
    pub fn pods(&self) -> Vec<Host> {
        let all = self.inputs.pods.keys().filter_map(|uid| uid.parse().ok());
        all.filter(|host| !self.deleted.contains_key(host)).collect()
    }

    pub fn has_joined(&self, host: Host) -> bool {
        self.processes.get(&host).is_some_and(Process::has_joined)
    }

    /// How many copies its sidecar has been sent whole, and how many it has resumed.
    pub fn copies_received(&self, host: Host) -> [u64; 2] {
        self.processes[&host].member.copies_received()
    }

    pub fn health(&self) -> Option<Health> {
        Some(self.control.coordinator(self.now)?.health(self.map().caches.first()?))
    }

    pub fn is_settled(&self) -> bool {
        let is_calm = |process: &Process| {
            process.member.map().epoch == self.map().epoch
                && self.map().is_live(process.id)
                && process.member.backlog(CACHE).items == 0
                && (!self.has_transactions || process.member.totals(CACHE).unfinished == 0)
        };
        self.deleted.is_empty()
            && self.map().members.len() == self.processes.len()
            && self.map().caches.iter().all(crate::regions::are_at_rest)
            && self.processes.values().all(is_calm)
            && self.health().is_some_and(|health| health.is_settled())
    }

    pub fn run(&mut self, millis: u64) {
        (0..millis).for_each(|_| self.step());
    }

    /// Returns whether `done` came true within a minute.
    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) -> bool {
        (0..1200).any(|_| {
            self.run(50);
            done(self)
        })
    }

    fn step(&mut self) {
        self.now += 1;
        self.clients.tick();
        self.store.work(self.now, &mut self.rng);
        if let Some((before, writer)) =
            self.control.step(&self.inputs, &self.wires, self.setup.sabotage, self.now, &mut self.rng)
        {
            self.account(&before);
            self.judge_restarts(&before, writer);
        }
        self.watch_witnesses();
        let mut next = 0;
        while let Some((&host, _)) = self.processes.range(next..).next() {
            next = host + 1;
            self.step_process(host);
        }
        let has_ended = |host: &Host, (_, killed_at): &mut (u64, u64)| {
            self.now >= *killed_at || self.processes.get(host).is_none_or(Process::may_exit)
        };
        for (host, _) in self.deleted.extract_if(.., has_ended).collect::<Vec<_>>() {
            self.kill(host);
            self.edit(|inputs| _ = inputs.pods.remove(&host.to_string()));
        }
    }

    fn step_process(&mut self, host: Host) {
        let (now, rng) = (self.now, &mut self.rng);
        let Some(process) = self.processes.get_mut(&host).filter(|process| process.paused_until <= now) else { return };
        let (id, time) = (process.id, process.clock.read(now));
        process.member.set_time(time);
        // The application ends with its requests answered, and only then does the sidecar get SIGTERM.
        let ending = self.deleted.get(&host).is_some_and(|&(at, _)| now >= at);
        process.leaving = ending && self.clients.unanswered(id).next().is_none() && !self.transactions.are_running(id);
        // Clients come first: after a pause, a read may arrive before any news does.
        let resumed = process.paused_until == now;
        if self.clients_active && !ending && process.has_joined() && (resumed || rng.u8(..12) == 0) {
            if self.has_transactions && (resumed || rng.bool()) {
                self.transactions.act(process, self.setup.config.limits(), &mut self.clients, now, rng);
            } else {
                self.clients.act(process, now, rng);
            }
        }
        self.transactions.step(process, &mut self.clients, self.setup.sabotage, now);
        if time.time >= process.member.next_tick() {
            process.member.handle_tick();
        }
        for (&(from_host, from), link) in process.inbound.iter_mut().filter(|(_, link)| !link.is_empty()) {
            while !self.wires.cut.contains(&(from_host, host))
                && let Some(packet) = link.receive(now)
            {
                match packet {
                    Packet::Reopened => process.member.handle_link_reset(from),
                    Packet::Message(message) => process.member.handle_messages(from, &mut vec![message]),
                }
            }
        }
        self.control.serve_member(host, process, &self.wires, now, rng);
        if self.setup.settings.store.is_some() {
            process.committing -= self.store.answer(id, &mut process.member, now);
            if now % 16 == 0 {
                self.store.warm(id, &mut process.member, now, rng);
            }
            if process.committing < 2 && rng.u8(..10) == 0 {
                let (stamp, batch) = process.member.take_commits(CACHE, 1024);
                if !batch.is_empty() {
                    process.committing += 1;
                    self.store.submit(id, Job::Commit(stamp, batch), now, rng);
                }
            }
        }
        process.disk.work(&mut process.member, rng);
        let mut outputs = std::mem::take(&mut self.outputs);
        outputs.extend(std::iter::from_fn(|| process.member.poll()));
        if let Some(view) = process.member.poll_view() {
            process.view = view;
        }
        outputs.drain(..).for_each(|output| self.carry_out(host, id, output));
        self.outputs = outputs;
    }

    fn carry_out(&mut self, host: Host, id: MemberId, output: Output) {
        match output {
            Output::Reply(request, reply) => {
                if let Some(reply) = self.transactions.pass(id, request, reply)
                    && let Some(reply) = self.ballast.pass(id, request, reply)
                {
                    self.clients.handle_reply(id, request, &reply, self.now);
                }
            }
            Output::Load(ticket) => self.store.submit(id, Job::Load(ticket), self.now, &mut self.rng),
            Output::Disk(DiskJob::Write(ticket, value)) => {
                _ = self.processes.entry(host).and_modify(|it| it.disk.jobs.push_back((ticket, Some(value))))
            }
            Output::Disk(DiskJob::Read(ticket)) => {
                _ = self.processes.entry(host).and_modify(|it| it.disk.jobs.push_back((ticket, None)))
            }
            Output::Events(..) | Output::Aside(..) => {}
            Output::Send(to, mut message) => {
                self.setup.sabotage.inspect(|sabotage| sabotage.tamper(&mut message));
                let there = self.hosts[&to];
                if self.traces_messages {
                    self.trace(|| format!("pod {host} to pod {there}: {message:?}"));
                }
                let mut refused = self.wires.joins(host, there);
                if let Some(receiver) = self.processes.get_mut(&there).filter(|receiver| receiver.id == to) {
                    let due = self.now + self.wires.delay(host, there, &mut self.rng);
                    receiver.inbound.entry((host, id)).or_default().send(due, Packet::Message(message));
                    refused = !refused && self.wires.rejecting.contains(&there);
                }
                if refused {
                    self.processes.entry(host).and_modify(|sender| sender.member.handle_refusal(to));
                }
            }
        }
    }
}

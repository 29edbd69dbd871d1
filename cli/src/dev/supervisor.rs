//! Plays the parts of Kubernetes: starts and drains members, and tells the coordinator of them and of the file.

use std::{
    collections::HashSet,
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use larder_operator::{authority::Authority, cluster::Cluster, control, resolve::Resolved};
use larder_placement::{ClusterMap, MemberState};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    time::sleep,
};

use super::{
    Args,
    backend::{FolderBackend, Tokens},
    dedicated::{self, Dedicated},
    member::{self, GRACE, Launcher, Member, Wanted},
    requests::{self, Request},
    say,
    watched::Watched,
};
use crate::folder::{self, DEDICATED, Folder, Listing, MEMBERS};
use crate::show;

const TICK: Duration = Duration::from_millis(20);
const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);

struct Supervisor {
    manifest: Watched,
    launcher: Launcher,
    backend: Arc<FolderBackend>,
    tokens: Arc<Tokens>,
    /// The application's.
    members: Vec<Member>,
    dedicated: Dedicated,
    /// Everything is being drained, so no dedicated member is started.
    is_stopping: bool,
    port: u16,
    zones: u16,
    revision: u32,
    used_names: HashSet<String>,
    /// What `members.json` and `dedicated.json` have. `None` until the cluster has first settled.
    listed: Option<[Vec<Listing>; 2]>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let filter = tracing_subscriber::EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| "warn".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut stop = async || tokio::select! { _ = interrupt.recv() => (), _ = terminate.recv() => () };
    for slot in (0..args.members).filter(|_| args.port != 0) {
        let port = args.port.checked_add(slot).context("the members' ports would pass 65535; lower --port")?;
        check_free(port)
            .with_context(|| format!("port {port} is taken or not allowed; choose another first port with --port"))?;
    }
    let (folder, _lock) = Folder::claim(&args.state_dir)?;
    let mut supervisor = Supervisor::new(&args, &folder).await?;
    let mut result = tokio::select! {
        result = supervisor.serve(args.members.into()) => result,
        () = stop() => Ok(()),
    };
    if result.is_ok() {
        say("Draining the members. Interrupt again to end them at once.");
        result = tokio::select! {
            result = supervisor.drain_all() => result,
            () = stop() => Err(anyhow::anyhow!("interrupted, so changes may not have reached their store")),
        };
    }
    for member in supervisor.members.iter_mut().chain(&mut supervisor.dedicated.members) {
        member.kill().await;
    }
    folder.tidy();
    result
}

fn check_free(port: u16) -> std::io::Result<()> {
    std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map(drop)
}

fn lost_partitions(before: &ClusterMap, map: &ClusterMap) -> usize {
    map.caches.iter().filter_map(|cache| Some(cache.restarted_since(before.cache(cache.id)?))).sum()
}

impl Supervisor {
    async fn new(args: &Args, folder: &Folder) -> anyhow::Result<Self> {
        let manifest = Watched::open(
            args.file.clone().context("give the resources with --file")?,
            args.cluster.as_deref(),
            args.allowed_store_hosts.clone(),
            folder,
        )?;
        let authority = Arc::new(Authority::temporary()?);
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let launcher = Launcher {
            program: member::find_sidecar()?,
            operator: listener.local_addr()?,
            authority: authority.certificate_pem.clone(),
            folder: folder.clone(),
        };
        let inputs =
            tokio::sync::watch::Sender::new(Arc::new(manifest.resources.resolve(&manifest.cluster, Some(&folder.0))));
        let backend = Arc::new(FolderBackend { folder: folder.clone(), inputs, summary: Default::default() });
        let (cluster, coordinate) = Cluster::new(format!("{}.dev", manifest.cluster), backend.clone());
        let tokens = Arc::new(Tokens { cluster, members: Default::default() });
        tokio::spawn(coordinate);
        tokio::spawn(control::serve(listener, authority, tokens.clone()));
        Ok(Self {
            manifest,
            launcher,
            backend,
            tokens,
            members: Vec::new(),
            dedicated: Dedicated::default(),
            is_stopping: false,
            port: args.port,
            zones: args.zones,
            revision: 0,
            used_names: HashSet::new(),
            listed: None,
        })
    }

    fn resolved(&self) -> Arc<Resolved> {
        self.backend.inputs.borrow().clone()
    }

    fn staying(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.leaving.is_none())
    }

    /// Brings the coordinator's inputs and `members.json` up to date. Returns what is to be said of members that died.
    async fn tick(&mut self) -> anyhow::Result<Vec<String>> {
        let (folder, mut deaths) = (&self.launcher.folder, Vec::new());
        self.manifest.reread(folder);
        self.members.retain_mut(|member| member.reap().map(|ended| deaths.extend(ended.err())).is_none());
        let earlier_deaths = deaths.len();
        self.dedicated.members.retain_mut(|member| member.reap().map(|ended| deaths.extend(ended.err())).is_none());
        if deaths.len() > earlier_deaths {
            self.dedicated.note_failure();
        }
        deaths.iter().for_each(|death| eprintln!("larder: {death}"));
        let mut resolved = self.manifest.resources.resolve(&self.manifest.cluster, Some(&folder.0));
        resolved.inputs.pods =
            self.members.iter().map(|m| (m.listing.name.clone(), m.pod(&resolved, self.revision))).collect();
        let dedicated: Vec<_> = self.dedicated.pods(&resolved, self.revision).collect();
        resolved.inputs.pods.extend(dedicated);
        if self.is_stopping {
            resolved.inputs.dedicated = Default::default();
        }
        self.tokens.members.lock().retain(|_, name| resolved.inputs.pods.contains_key(name));
        if *self.resolved() != resolved {
            self.backend.inputs.send_replace(Arc::new(resolved));
        }
        if !self.is_stopping {
            self.tend_dedicated().await;
        }
        if self.listed.as_ref().is_some_and(|listed| *listed != self.listings()) {
            self.list()?;
        }
        sleep(TICK).await;
        Ok(deaths)
    }

    fn listings(&self) -> [Vec<Listing>; 2] {
        [&self.members, &self.dedicated.members].map(|all| all.iter().map(|member| member.listing.clone()).collect())
    }

    fn list(&mut self) -> anyhow::Result<()> {
        let [members, dedicated] = self.listed.insert(self.listings());
        self.launcher.folder.write(DEDICATED, &serde_json::to_vec_pretty(dedicated)?)?;
        self.launcher.folder.write(MEMBERS, &serde_json::to_vec_pretty(members)?).map(drop)
    }

    fn dedicated_wanted(&self) -> usize {
        dedicated::wanted(&self.resolved(), &self.backend.summary.lock().map)
    }

    async fn tend_dedicated(&mut self) {
        let wanted = self.dedicated_wanted();
        while let Some(slot) = self.dedicated.next_slot(wanted, self.revision) {
            let all = || self.staying().chain(self.dedicated.members.iter().filter(|member| member.leaving.is_none()));
            let zone = self.emptiest_zone(all());
            let memory = self.resolved().inputs.dedicated.memory;
            match self.start(&dedicated::name(slot), slot, zone, 0, memory).await {
                Ok(member) => self.dedicated.members.push(member),
                Err(error) => {
                    eprintln!("larder: a dedicated member cannot start: {error:#}");
                    self.dedicated.note_failure();
                }
            }
        }
        let map = self.backend.summary.lock().map.clone();
        self.dedicated.drain_surplus(wanted, self.revision, &map);
    }

    /// The zone that has the fewest of those members of the present revision.
    fn emptiest_zone<'a>(&self, members: impl Iterator<Item = &'a Member>) -> u16 {
        let zones: Vec<u16> = members.filter(|member| member.revision == self.revision).map(|it| it.zone).collect();
        (0..self.zones).min_by_key(|zone| zones.iter().filter(|other| *other == zone).count()).unwrap_or(0)
    }

    /// Starts a member on the lowest free port, in the zone that has the fewest of its revision.
    async fn add(&mut self) -> anyhow::Result<()> {
        let port = |slot: u16| {
            if self.port == 0 { Some(0) } else { self.port.checked_add(slot).filter(|&port| check_free(port).is_ok()) }
        };
        let mut free = (0..1000).filter(|&slot| self.members.iter().all(|member| member.slot != slot));
        let (slot, port) = free.find_map(|slot| Some((slot, port(slot)?))).context("no port is free above --port")?;
        let zone = self.emptiest_zone(self.staying());
        let memory = self.resolved().spec.memory.parse().unwrap_or_default();
        let member = self.start(&slot.to_string(), slot, zone, port, memory).await?;
        self.members.push(member);
        self.members.sort_by_key(|member| member.slot);
        Ok(())
    }

    async fn start(&mut self, label: &str, slot: u16, zone: u16, port: u16, memory: u64) -> anyhow::Result<Member> {
        // A name is also a pod's UID, so none is used twice.
        let stem = format!("{}-{label}", self.manifest.cluster);
        let mut names = (1..).map(|life| if life == 1 { stem.clone() } else { format!("{stem}.{life}") });
        let name = names.find(|name| !self.used_names.contains(name)).unwrap_or_default();
        self.used_names.insert(name.clone());
        let token = folder::secret()?;
        self.tokens.members.lock().insert(token.clone(), name.clone());
        let cpu = self.resolved().spec.cpu;
        self.launcher.start(Wanted { name, slot, zone, revision: self.revision, port, memory, cpu }, &token).await
    }

    /// Whether every process is a member that has the latest map, and that map is as planned.
    fn is_settled(&self) -> bool {
        let summary = self.backend.summary.lock().clone();
        let live: Vec<_> = summary.map.members.iter().filter(|member| member.is_live()).collect();
        let is_current = |id| {
            summary
                .reports
                .get(id)
                .is_some_and(|report| report.epoch == summary.map.epoch && report.unsettled.is_empty())
        };
        summary.settled_for.as_ref().is_some_and(|inputs| Arc::ptr_eq(inputs, &self.resolved()))
            && live.len() == self.members.len() + self.dedicated.members.len()
            && self.dedicated.is_done(dedicated::wanted(&self.resolved(), &summary.map), self.revision)
            && !summary.capacity.is_growing
            && live.iter().all(|member| member.state == MemberState::Up && is_current(&member.id))
            && (live.is_empty() || summary.health.values().all(|health| health.is_settled()))
    }

    /// Steps as a Deployment with 25% surge and 25% unavailable does, until `replicas` members of the present
    /// revision have settled.
    async fn converge(&mut self, replicas: usize) -> anyhow::Result<()> {
        let began = Instant::now();
        let before = self.backend.summary.lock().map.clone();
        let mut overran = false;
        while began.elapsed() < SETTLE_TIMEOUT {
            let current = |all: &Self| all.staying().filter(|member| member.revision == all.revision).count();
            while current(self) < replicas && self.members.len() < replicas + replicas.div_ceil(4) {
                self.add().await?;
            }
            let map = self.backend.summary.lock().map.clone();
            let has_joined =
                |member: &&Member| map.members.iter().any(|other| other.uid == member.listing.name && other.is_live());
            let spare = self.staying().filter(has_joined).count().saturating_sub(replicas - replicas / 4);
            let (revision, excess) = (self.revision, current(self).saturating_sub(replicas));
            self.members
                .iter_mut()
                .filter(|m| m.leaving.is_none() && m.revision < revision)
                .take(spare)
                .for_each(Member::drain);
            self.members
                .iter_mut()
                .rev()
                .filter(|m| m.leaving.is_none() && m.revision == revision)
                .take(excess)
                .for_each(Member::drain);
            overran |=
                self.members.iter().any(|member| member.leaving.is_some_and(|at| at.elapsed() > GRACE - 10 * TICK));
            if let Some(death) = self.tick().await?.pop().filter(|_| self.listed.is_none()) {
                bail!("{death}");
            }
            if self.members.len() == replicas && current(self) == replicas && self.is_settled() {
                let lost = lost_partitions(&before, &self.backend.summary.lock().map);
                anyhow::ensure!(
                    !overran || lost == 0,
                    "{lost} partitions were not handed over within {GRACE:?}, and keep only what is in a store"
                );
                return Ok(());
            }
        }
        bail!("the cluster has not settled in {SETTLE_TIMEOUT:?}; see `larder status` and the members' logs")
    }

    /// Whether a member is yet to find out if it may write its store. On Kubernetes that holds its application back.
    async fn is_claiming(&self) -> bool {
        for member in &self.members {
            let answer = crate::source::ask_admin(member.listing.admin.clone(), "/readyz").await;
            if answer.is_ok_and(|answer| answer.contains("retry-after:")) {
                return true;
            }
        }
        false
    }

    async fn serve(&mut self, members: usize) -> anyhow::Result<()> {
        let mut requests = requests::listen(&self.launcher.folder).await?;
        self.converge(members).await?;
        while self.is_claiming().await {
            self.tick().await?;
        }
        self.list()?;
        let row =
            |Listing { name, zone, redis, grpc, http, admin, .. }: Listing| [name, zone, redis, grpc, http, admin];
        let heading = ["MEMBER", "ZONE", "REDIS", "GRPC", "HTTP", "ADMIN"].map(String::from);
        say(show::table([heading].into_iter().chain(self.members.iter().map(|member| row(member.listing.clone())))));
        let (address, page) = crate::ui::start(crate::Source::of_folder(&self.launcher.folder), 0).await?;
        tokio::spawn(page);
        say(format_args!("Watch it at {address}"));
        say(self.line_to_try());
        loop {
            self.tick().await?;
            let Ok((request, reply)) = requests.try_recv() else { continue };
            let replicas = if let Request::Scale(replicas) = request { replicas } else { self.staying().count() };
            self.revision += u32::from(matches!(request, Request::Rollout));
            let outcome = self.converge(replicas).await.map(|()| self.describe());
            _ = reply.send(outcome.map_err(|error| format!("{error:#}")));
        }
    }

    fn describe(&self) -> String {
        let members = match self.dedicated.members.len() {
            0 => format!("{} members", self.members.len()),
            dedicated => format!("{} members and {dedicated} dedicated ones", self.members.len()),
        };
        match self.backend.summary.lock().health.values().map(|health| health.pending).sum::<usize>() {
            0 => format!("{members}, and every copy is in place."),
            pending => format!("{members}. {pending} copies fit on no member."),
        }
    }

    fn line_to_try(&self) -> String {
        let map = self.backend.summary.lock().map.clone();
        let database = map.caches.iter().filter_map(|cache| cache.settings.redis_database).min();
        let select = database.filter(|&number| number != 0).map(|number| format!(" -n {number}")).unwrap_or_default();
        let port = |member: Option<&Member>| {
            member.and_then(|m| m.listing.redis.rsplit(':').next()).unwrap_or_default().to_owned()
        };
        let (first, last) = (port(self.members.first()), port(self.members.last()));
        format!(
            "Ready. Try: redis-cli -p {first}{select} SET greeting hello && redis-cli -p {last}{select} GET greeting"
        )
    }

    async fn drain_all(&mut self) -> anyhow::Result<()> {
        self.is_stopping = true;
        self.members.iter_mut().chain(&mut self.dedicated.members).for_each(Member::drain);
        let mut deaths = 0;
        while !self.members.is_empty() || !self.dedicated.members.is_empty() {
            deaths += self.tick().await?.len();
        }
        anyhow::ensure!(
            deaths == 0,
            "{deaths} members did not finish draining, so changes may not have reached their store"
        );
        Ok(())
    }
}

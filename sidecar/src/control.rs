//! The stream to the operator: reports go up; maps, stores and certificates come down.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, bail};
use larder_placement::{ClusterMap, Time, change, stored};
use larder_proto::{
    control::{
        FromMember, FromOperator, Hello, LEADER, MAX_MESSAGE, MapPart, Renew, Report, Welcome,
        control_client::ControlClient, from_member::Kind as Up, from_operator::Kind as Down,
    },
    tls,
};
use rustls::ClientConfig;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{
    args::Args,
    clock,
    driver::{Driver, State},
    identity::{Identity, Keys},
};

const WELCOME_TIMEOUT: Duration = Duration::from_secs(10);
/// Reports that are due early are still this far apart, so that one covers many partitions.
const REPORT_GAP: Duration = Duration::from_millis(5);

pub struct Control {
    operator: String,
    token_file: PathBuf,
    peer_address: SocketAddr,
    incarnation: u64,
    keys: Keys,
    tls: Arc<ClientConfig>,
}

pub struct Stream {
    up: mpsc::Sender<FromMember>,
    down: Streaming<FromOperator>,
    welcome: Welcome,
}

impl Control {
    pub fn new(args: &Args, peer_address: SocketAddr) -> anyhow::Result<Self> {
        let keys = Keys::generate(&args.authority)?;
        let tls = Arc::new(tls::client_config(keys.roots.clone())?.with_no_client_auth());
        // Seeded by the system, so that two runs in one container never draw the same.
        let incarnation = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), clock::time());
        Ok(Self {
            operator: args.operator.clone(),
            token_file: args.token_file.clone(),
            peer_address,
            incarnation,
            keys,
            tls,
        })
    }

    pub async fn join(&self) -> (Stream, Identity) {
        self.open(|welcome| Identity::new(&self.keys, welcome)).await
    }

    /// Tries until the operator's welcome is one that `accept` takes.
    async fn open<T>(&self, accept: impl Fn(&Welcome) -> anyhow::Result<T>) -> (Stream, T) {
        let (mut wait, mut last_error) = (20, String::new());
        loop {
            let stream = timeout(WELCOME_TIMEOUT, self.find_leader()).await.unwrap_or_else(|late| Err(late.into()));
            match stream.and_then(|stream| accept(&stream.welcome).map(|accepted| (stream, accepted))) {
                Ok(opened) => return opened,
                Err(error) if error.to_string() == last_error => {}
                Err(error) => {
                    tracing::warn!(
                        operator = self.operator,
                        "cannot reach the operator, and will keep trying: {error:#}"
                    );
                    last_error = error.to_string();
                }
            }
            sleep(Duration::from_millis(fastrand::u64(wait / 2..=wait))).await;
            wait = (wait * 2).min(1000);
        }
    }

    async fn find_leader(&self) -> anyhow::Result<Stream> {
        let refusal = match self.hello(&self.operator).await? {
            Ok(stream) => return Ok(stream),
            Err(refusal) => refusal,
        };
        let answer = match refusal.metadata().get(LEADER).and_then(|leader| leader.to_str().ok()) {
            Some(leader) => self.hello(leader).await?,
            None => Err(refusal),
        };
        answer.map_err(|status| anyhow::anyhow!("{}", status.message()))
    }

    async fn hello(&self, operator: &str) -> anyhow::Result<Result<Stream, tonic::Status>> {
        // The kubelet replaces the token before it expires.
        let token = tokio::fs::read_to_string(&self.token_file)
            .await
            .with_context(|| format!("cannot read {}", self.token_file.display()))?;
        let hello = Hello {
            token: token.trim().into(),
            incarnation: self.incarnation,
            address: self.peer_address.to_string(),
            signing_request: self.keys.signing_request()?.into(),
        };
        let (up, messages) = mpsc::channel(4);
        up.send(FromMember { kind: Some(Up::Hello(hello)) }).await?;
        let channel = tls::dial(operator, tls::OPERATOR_NAME, self.tls.clone()).await?;
        let mut client = ControlClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
        let mut down = match client.join(ReceiverStream::new(messages)).await {
            Ok(response) => response.into_inner(),
            Err(refusal) => return Ok(Err(refusal)),
        };
        let Some(Down::Welcome(welcome)) = down.message().await?.and_then(|message| message.kind) else {
            bail!("the operator's first message was not a welcome");
        };
        Ok(Ok(Stream { up, down, welcome }))
    }

    pub async fn run(self, mut stream: Stream, driver: Arc<Driver>) {
        let mut meter = Meter::new();
        loop {
            if let Err(error) = self.converse(stream, &driver, &mut meter).await {
                tracing::warn!("lost the operator; reads and writes go on: {error:#}");
            }
            sleep(Duration::from_millis(fastrand::u64(10..50))).await;
            (stream, ()) = self.open(|welcome| driver.identity.renew(&self.keys, welcome)).await;
            tracing::info!("reached the operator again");
        }
    }

    async fn converse(&self, mut stream: Stream, driver: &Arc<Driver>, meter: &mut Meter) -> anyhow::Result<()> {
        let renewal =
            |welcome: &Welcome| Instant::now() + Duration::from_millis(welcome.renew_after_millis.clamp(100, 1 << 40));
        let (mut renew_at, mut reported, mut report_at) = (renewal(&stream.welcome), Instant::now(), Instant::now());
        let mut maps = Maps::default();
        loop {
            tokio::select! {
                () = driver.report_due.notified() => report_at = report_at.min(reported + REPORT_GAP),
                () = sleep_until(report_at) => {
                    // A report that finds the queue full is dropped: the next says the same and more.
                    _ = stream.up.try_send(FromMember { kind: Some(Up::Report(meter.report(driver))) });
                    reported = Instant::now();
                    report_at = reported + driver.view().map.heartbeat();
                }
                () = sleep_until(renew_at) => {
                    _ = stream.up.try_send(FromMember { kind: Some(Up::Renew(Renew {})) });
                    renew_at = Instant::now() + WELCOME_TIMEOUT;
                }
                message = stream.down.message() => {
                    let message = message.map_err(|status| anyhow::anyhow!("{}", status.message()))?;
                    match message.context("it ended the stream")?.kind {
                        Some(Down::Map(part)) => {
                            if let Some(map) = maps.add(part)? {
                                driver.turn(|state| state.member.handle_map(map));
                            }
                        }
                        Some(Down::Standing(standing)) => driver.turn(|state| state.member.handle_standing(Time(standing.sent))),
                        Some(Down::Stores(stores)) => driver.stores.configure(driver, stores.stores),
                        Some(Down::Welcome(welcome)) => {
                            driver.identity.renew(&self.keys, &welcome)?;
                            renew_at = renewal(&welcome);
                        }
                        Some(Down::Dismiss(_)) => driver.dismissed.store(true, Relaxed),
                        None => {}
                    }
                }
            }
        }
    }
}

/// Puts together the maps of one stream.
#[derive(Default)]
struct Maps {
    last: Arc<ClusterMap>,
    parts: Vec<u8>,
}

impl Maps {
    fn add(&mut self, MapPart { bytes, is_change, is_last, .. }: MapPart) -> anyhow::Result<Option<Arc<ClusterMap>>> {
        self.parts.extend_from_slice(&bytes);
        anyhow::ensure!(self.parts.len() <= MAX_MESSAGE, "its map is over {MAX_MESSAGE} bytes");
        if is_last {
            let whole = std::mem::take(&mut self.parts);
            self.last = Arc::new(if is_change { change::apply(&self.last, &whole)? } else { stored::decode(&whole)? });
        }
        Ok(is_last.then(|| self.last.clone()))
    }
}

/// Averages processor use and request rate over about ten seconds.
struct Meter {
    last: (Time, Duration, u64),
    cpu: f64,
    rate: f64,
}

impl Meter {
    fn new() -> Self {
        Self { last: (clock::time(), clock::cpu(), 0), cpu: 0.0, rate: 0.0 }
    }

    fn report(&mut self, driver: &Arc<Driver>) -> Report {
        let (now, cpu) = (clock::time(), clock::cpu());
        let (mut report, served) = driver.turn(|State { member, .. }| {
            let stores = driver.stores.reports(member, &driver.disk).into_iter().map(|(report, _)| report).collect();
            (larder_placement::Report { stores, ..member.report() }, member.served())
        });
        let served = served + driver.metrics.local_reads.get();
        let seconds = now.since(self.last.0).as_secs_f64();
        if seconds >= 1.0 {
            let weight = (seconds / 10.0).min(1.0);
            self.cpu += weight * (cpu.saturating_sub(self.last.1).as_secs_f64() / seconds - self.cpu);
            self.rate += weight * ((served - self.last.2) as f64 / seconds - self.rate);
            self.last = (now, cpu, served);
        }
        (report.load.cpu, report.load.requests_per_second, report.leaving) = (self.cpu, self.rate, driver.is_leaving());
        driver.metrics.request_rate.set(self.rate as i64);
        Report::new(report, now)
    }
}

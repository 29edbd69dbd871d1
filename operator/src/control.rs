//! The operator's end of each member's stream.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use larder_placement::{Epoch, MemberId};
use larder_proto::{
    control::{
        ATTENDS, Dismiss, FromMember, FromOperator, Hello, MapPart, Noted, Replicas, Standing, Stores, WantMap,
        Welcome,
        control_server::{Control, ControlServer},
        from_member::Kind as Up,
        from_operator::Kind as Down,
    },
    tls,
};
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    time::timeout,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    authority::Authority,
    cluster::{Cluster, Connection, Published},
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const PART: usize = 4 << 10;
/// Enough for the largest map that a ConfigMap holds.
const MAX_FROM_MEMBER: usize = 2 << 20;

/// The operator's replicas, as one of them sees them. The default is that of an operator which has no others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// This replica's name.
    pub own: String,
    /// Each replica's control address, by its name.
    pub addresses: BTreeMap<String, String>,
}

/// Says whose a token is.
#[async_trait]
pub trait Gate: Send + Sync + 'static {
    /// The cluster of the pod that holds `token`, and that pod's UID. `address` is the one that it claims.
    async fn admit(&self, token: &str, address: IpAddr) -> Result<(Arc<Cluster>, String), Status>;

    fn roster(&self) -> watch::Receiver<Roster> {
        watch::channel(Roster::default()).1
    }
}

pub async fn serve(listener: TcpListener, authority: Arc<Authority>, gate: Arc<dyn Gate>) -> anyhow::Result<()> {
    let config = authority.clone().server_config(tls::OPERATOR_NAME)?;
    let service = ControlServer::new(Server { authority, gate }).max_decoding_message_size(MAX_FROM_MEMBER);
    Ok(tls::server().serve_with_incoming(service, tls::accept(listener, config)).await?)
}

struct Server {
    authority: Arc<Authority>,
    gate: Arc<dyn Gate>,
}

type Sender = mpsc::Sender<Result<FromOperator, Status>>;

#[async_trait]
impl Control for Server {
    type JoinStream = ReceiverStream<Result<FromOperator, Status>>;

    async fn join(&self, request: Request<Streaming<FromMember>>) -> Result<Response<Self::JoinStream>, Status> {
        let replica = self.gate.roster().borrow().own.clone();
        let has_replicas = !replica.is_empty();
        let attends = request.metadata().get(ATTENDS).and_then(|names| names.to_str().ok());
        if has_replicas && attends.is_some_and(|names| names.split(',').any(|name| name == replica)) {
            return Err(Status::already_exists("the member has a stream to this replica, which does not lead"));
        }
        let mut up = request.into_inner();
        let first = timeout(HELLO_TIMEOUT, up.message()).await.unwrap_or(Ok(None))?;
        let Some(Up::Hello(Hello { token, incarnation, address, signing_request })) =
            first.and_then(|first| first.kind)
        else {
            return Err(Status::invalid_argument("the stream must begin with Hello"));
        };
        let parsed = address
            .parse::<SocketAddr>()
            .map_err(|_| Status::invalid_argument("the address must be an IP address and a port"))?;
        let (cluster, uid) = self.gate.admit(&token, parsed.ip()).await?;
        let (member, name, authority) = (MemberId::of(&uid, incarnation), cluster.name.clone(), self.authority.clone());
        let welcome = move || {
            let certificate = authority.sign_member(&signing_request, tls::member_name(member, &name));
            let certificate = certificate.map_err(|error| Status::invalid_argument(error.to_string()))?.to_vec().into();
            let renew_after_millis = (authority.lifetime / 3).as_millis() as u64;
            let (cluster, replica) = (name.clone(), replica.clone());
            Ok(Down::Welcome(Welcome { member: member.0, cluster, certificate, renew_after_millis, replica }))
        };
        let (down, stream) = mpsc::channel(2);
        send(&down, welcome()?).await?;
        let connection = if has_replicas {
            cluster.attend(member, uid, address)
        } else {
            cluster.connect(member, uid, address).ok_or_else(not_leading)?
        };
        let roster = has_replicas.then(|| self.gate.roster());
        tokio::spawn(async move {
            if let Err(status) = converse(&cluster, &connection, roster, up, &down, welcome).await {
                _ = down.try_send(Err(status));
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn send(down: &Sender, kind: Down) -> Result<(), Status> {
    down.send(Ok(FromOperator { kind: Some(kind) })).await.map_err(|_| Status::cancelled("the member has gone"))
}

fn not_leading() -> Status {
    Status::unavailable("this replica of the operator does not coordinate the cluster now")
}

/// `last` is the epoch of the last map on this stream.
async fn send_map(down: &Sender, published: Published, last: &mut Option<Epoch>) -> Result<(), Status> {
    let Published { epoch, whole, change } = published;
    let change = change.filter(|(from, _)| Some(*from) == *last).map(|(_, change)| change);
    let (is_change, mut rest) = (change.is_some(), change.unwrap_or(whole));
    while !rest.is_empty() {
        let bytes = rest.split_to(rest.len().min(PART));
        send(down, Down::Map(MapPart { epoch: epoch.0, bytes, is_change, is_last: rest.is_empty() })).await?;
        *last = Some(epoch);
    }
    Ok(())
}

async fn next_addresses(roster: &mut Option<watch::Receiver<Roster>>) -> Option<BTreeMap<String, String>> {
    let roster = roster.as_mut()?;
    roster.changed().await.ok()?;
    Some(roster.borrow_and_update().addresses.clone())
}

/// `roster` is `None` where the operator has no other replicas.
async fn converse(
    cluster: &Cluster,
    connection: &Connection,
    mut roster: Option<watch::Receiver<Roster>>,
    mut up: Streaming<FromMember>,
    down: &Sender,
    welcome: impl Fn() -> Result<Down, Status>,
) -> Result<(), Status> {
    let (mut leading, mut maps, mut stores) = (cluster.leading(), cluster.maps(), cluster.stores());
    let mut asked_for_map = cluster.asked_for_map();
    let (mut leads, mut last_map) = (false, None);
    leading.mark_changed();
    roster.iter_mut().for_each(watch::Receiver::mark_changed);
    loop {
        tokio::select! {
            // A member must have a cache's store before the cache, and the latest map before its standing.
            biased;
            changed = leading.changed() => {
                leads = *leading.borrow_and_update();
                if changed.is_err() || (!leads && roster.is_none()) {
                    return Err(not_leading());
                }
                stores.mark_changed();
                maps.mark_changed();
            }
            changed = stores.changed(), if leads => {
                changed.map_err(|_| not_leading())?;
                let now = stores.borrow_and_update().clone();
                if let Some(stores) = now {
                    send(down, Down::Stores(Stores { stores })).await?;
                }
            }
            changed = maps.changed(), if leads => {
                changed.map_err(|_| not_leading())?;
                let published = maps.borrow_and_update().clone();
                send_map(down, published, &mut last_map).await?;
            }
            Ok(()) = asked_for_map.changed(), if leads => {
                if connection.is_asked_for_map() {
                    send(down, Down::WantMap(WantMap {})).await?;
                }
            }
            Some(addresses) = next_addresses(&mut roster) => send(down, Down::Replicas(Replicas { addresses })).await?,
            message = up.message() => match message?.ok_or_else(|| Status::cancelled("the member has gone"))?.kind {
                _ if !connection.is_current() => return Err(Status::aborted("a newer stream has replaced this one")),
                Some(Up::Report(report)) => {
                    let sent = report.sent;
                    let (standing, dismissed) = connection.report((*report).into());
                    if standing {
                        send(down, Down::Standing(Standing { sent })).await?;
                    } else if leads {
                        send(down, Down::Noted(Noted {})).await?;
                    }
                    if dismissed {
                        send(down, Down::Dismiss(Dismiss {})).await?;
                    }
                }
                Some(Up::Map(map)) => {
                    connection.offer_map(&map.bytes).map_err(|error| Status::invalid_argument(error.to_string()))?;
                }
                Some(Up::Renew(_)) => send(down, welcome()?).await?,
                Some(Up::Hello(_)) | None => {}
            },
        }
    }
}

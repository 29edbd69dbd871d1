//! The operator's end of each member's stream.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use larder_placement::MemberId;
use larder_proto::{
    control::{
        Dismiss, FromMember, FromOperator, Hello, MapPart, Standing, Stores, Welcome,
        control_server::{Control, ControlServer},
        from_member::Kind as Up,
        from_operator::Kind as Down,
    },
    tls,
};
use tokio::{net::TcpListener, sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    authority::Authority,
    cluster::{Cluster, Connection, Published},
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const PART: usize = 4 << 10;
const MAX_FROM_MEMBER: usize = 1 << 20;

/// Says whose a token is.
#[async_trait]
pub trait Gate: Send + Sync + 'static {
    /// The cluster of the pod that holds `token`, and that pod's UID. `address` is the one that it claims.
    async fn admit(&self, token: &str, address: IpAddr) -> Result<(Arc<Cluster>, String), Status>;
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
            Ok(Down::Welcome(Welcome { member: member.0, cluster: name.clone(), certificate, renew_after_millis }))
        };
        let (down, stream) = mpsc::channel(2);
        send(&down, welcome()?).await?;
        let connection = cluster
            .connect(member, uid, address)
            .ok_or_else(|| Status::unavailable("the partition map is not loaded yet"))?;
        tokio::spawn(async move {
            if let Err(status) = converse(&cluster, &connection, up, &down, welcome).await {
                _ = down.try_send(Err(status));
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn send(down: &Sender, kind: Down) -> Result<(), Status> {
    down.send(Ok(FromOperator { kind: Some(kind) })).await.map_err(|_| Status::cancelled("the member has gone"))
}

async fn converse(
    cluster: &Cluster,
    connection: &Connection,
    mut up: Streaming<FromMember>,
    down: &Sender,
    welcome: impl Fn() -> Result<Down, Status>,
) -> Result<(), Status> {
    let stopped = |_| Status::unavailable("this operator no longer coordinates the cluster");
    let (mut maps, mut inputs, mut stores) = (cluster.maps(), cluster.inputs(), None);
    let mut sent = None;
    maps.mark_changed();
    inputs.mark_changed();
    loop {
        tokio::select! {
            // A member must have a cache's store before the cache, and the latest map before its standing.
            biased;
            changed = inputs.changed() => {
                changed.map_err(stopped)?;
                let now = inputs.borrow_and_update().stores.clone();
                if stores.replace(now.clone()).as_ref() != Some(&now) {
                    send(down, Down::Stores(Stores { stores: now })).await?;
                }
            }
            changed = maps.changed() => {
                changed.map_err(stopped)?;
                let Published { epoch, whole, change } = maps.borrow_and_update().clone();
                let change = change.filter(|(from, _)| Some(*from) == sent).map(|(_, change)| change);
                let (is_change, mut rest) = (change.is_some(), change.unwrap_or(whole));
                while !rest.is_empty() {
                    let bytes = rest.split_to(rest.len().min(PART));
                    send(down, Down::Map(MapPart { epoch: epoch.0, bytes, is_change, is_last: rest.is_empty() })).await?;
                    sent = Some(epoch);
                }
            }
            message = up.message() => match message?.ok_or_else(|| Status::cancelled("the member has gone"))?.kind {
                Some(Up::Report(report)) => {
                    let sent = report.sent;
                    let (standing, dismissed) = connection.report(report.into());
                    if standing {
                        send(down, Down::Standing(Standing { sent })).await?;
                    }
                    if dismissed {
                        send(down, Down::Dismiss(Dismiss {})).await?;
                    }
                }
                Some(Up::Renew(_)) => send(down, welcome()?).await?,
                Some(Up::Hello(_)) | None => {}
            },
        }
    }
}

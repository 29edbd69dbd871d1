//! Opens a stream to one replica of the operator.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use larder_member::Contact;
use larder_proto::{
    control::{
        ATTENDS, FromMember, FromOperator, Hello, MAX_MESSAGE, Welcome, control_client::ControlClient,
        from_member::Kind as Up, from_operator::Kind as Down,
    },
    tls::{self, DialError},
};
use rustls::ClientConfig;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Streaming};

use crate::{args::Args, clock, identity::Keys};

pub const WELCOME_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Dialler {
    pub keys: Keys,
    service: String,
    token_file: PathBuf,
    peer_address: SocketAddr,
    incarnation: u64,
    tls: Arc<ClientConfig>,
}

pub struct Opened {
    pub up: mpsc::Sender<FromMember>,
    pub down: Streaming<FromOperator>,
    pub welcome: Welcome,
}

impl Dialler {
    pub fn new(args: &Args, peer_address: SocketAddr) -> anyhow::Result<Self> {
        let keys = Keys::generate(&args.authority)?;
        let tls = Arc::new(tls::client_config(keys.roots.clone())?.with_no_client_auth());
        // Seeded by the system, so that two runs in one container never draw the same.
        let incarnation = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), clock::time());
        Ok(Self {
            keys,
            service: args.operator.clone(),
            token_file: args.token_file.clone(),
            peer_address,
            incarnation,
            tls,
        })
    }

    pub fn address<'a>(&'a self, contact: &'a Contact) -> &'a str {
        match contact {
            Contact::Service => &self.service,
            Contact::Replica { address, .. } => address,
        }
    }

    /// `attends` names the replicas to which a stream is open.
    pub async fn open(&self, contact: &Contact, attends: &str) -> anyhow::Result<Opened> {
        timeout(WELCOME_TIMEOUT, self.hello(self.address(contact), attends)).await?
    }

    async fn hello(&self, operator: &str, attends: &str) -> anyhow::Result<Opened> {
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
        let channel = match tls::dial(operator, tls::OPERATOR_NAME, self.tls.clone()).await {
            Err(DialError::Stranger) => bail!("it has another authority than this pod was given, as after a reinstall"),
            dialled => dialled?,
        };
        let mut request = Request::new(ReceiverStream::new(messages));
        request.metadata_mut().insert(ATTENDS, attends.parse()?);
        let answer = ControlClient::new(channel).max_decoding_message_size(MAX_MESSAGE).join(request).await;
        let mut down = answer.map_err(|refusal| anyhow!("{}", refusal.message()))?.into_inner();
        let Some(Down::Welcome(welcome)) = down.message().await?.and_then(|message| message.kind) else {
            bail!("the operator's first message was not a welcome");
        };
        Ok(Opened { up, down, welcome })
    }
}

//! Who this member is, and the TLS settings that prove it to peers. The private key never leaves the process.

use std::sync::Arc;

use anyhow::Context;
use larder_placement::MemberId;
use larder_proto::{control::Welcome, tls};
use parking_lot::RwLock;
use rcgen::{CertificateParams, KeyPair};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer},
    server::WebPkiClientVerifier,
};

pub struct Keys {
    pair: KeyPair,
    pub roots: Arc<RootCertStore>,
}

impl Keys {
    pub fn generate(authority: &str) -> anyhow::Result<Self> {
        let roots = tls::roots(authority).context("--authority holds no certificate")?;
        Ok(Self { pair: KeyPair::generate()?, roots })
    }

    pub fn signing_request(&self) -> anyhow::Result<Vec<u8>> {
        Ok(CertificateParams::default().serialize_request(&self.pair)?.der().to_vec())
    }

    fn configs(&self, welcome: &Welcome) -> anyhow::Result<(Arc<ClientConfig>, Arc<ServerConfig>)> {
        let chain = vec![CertificateDer::from(welcome.certificate.to_vec())];
        let key = || PrivateKeyDer::Pkcs8(self.pair.serialize_der().into());
        let mut client = tls::client_config(self.roots.clone())?.with_client_auth_cert(chain.clone(), key())?;
        // A resumed session would skip the check of who answers at an address now.
        client.resumption = rustls::client::Resumption::disabled();
        let verifier = WebPkiClientVerifier::builder_with_provider(self.roots.clone(), tls::provider()).build()?;
        let mut server = tls::server_config()?.with_client_cert_verifier(verifier).with_single_cert(chain, key())?;
        client.alpn_protocols = protocols();
        server.alpn_protocols = protocols();
        server.send_tls13_tickets = 0;
        Ok((Arc::new(client), Arc::new(server)))
    }
}

pub struct Identity {
    pub id: MemberId,
    /// `CLUSTER.NAMESPACE`.
    pub cluster: String,
    configs: RwLock<(Arc<ClientConfig>, Arc<ServerConfig>)>,
}

impl Identity {
    pub fn new(keys: &Keys, welcome: &Welcome) -> anyhow::Result<Self> {
        Ok(Self {
            id: MemberId(welcome.member),
            cluster: welcome.cluster.clone(),
            configs: keys.configs(welcome)?.into(),
        })
    }

    pub fn renew(&self, keys: &Keys, welcome: &Welcome) -> anyhow::Result<()> {
        anyhow::ensure!(
            (welcome.member, &welcome.cluster) == (self.id.0, &self.cluster),
            "the operator now takes this pod for a member of {}; restart the pod to move it",
            welcome.cluster
        );
        *self.configs.write() = keys.configs(welcome)?;
        Ok(())
    }

    pub fn client(&self) -> Arc<ClientConfig> {
        self.configs.read().0.clone()
    }

    pub fn server(&self) -> Arc<ServerConfig> {
        self.configs.read().1.clone()
    }
}

/// The versions of the peer protocol that a handshake may agree on, the preferred first.
fn protocols() -> Vec<Vec<u8>> {
    vec![tls::FRAMES.into(), tls::FRAMES_V2.into()]
}

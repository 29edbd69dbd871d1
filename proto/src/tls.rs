//! TLS under Larder's own certificate authority. A certificate names a role or a member, never an address.

use std::{io, sync::Arc, time::Duration};

use futures::{Stream, StreamExt};
use hyper_util::rt::TokioIo;
use larder_placement::MemberId;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, WantsVerifier,
    client::WantsClientCert,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
    version::TLS13,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server::TlsStream};
use tokio_stream::wrappers::TcpListenerStream;
use tonic::transport::{Channel, Endpoint};

pub const OPERATOR_NAME: &str = "operator.larder";
/// What members name in their handshake: the version of the peer protocol.
pub const FRAMES: &[u8] = b"larder-peer/3";
/// The same for sidecars of 0.1.0.
pub const FRAMES_V2: &[u8] = b"larder-peer/2";
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HANDSHAKES: usize = 256;
/// A connection that is silent for the first and then does not answer a ping within the second is closed.
pub const KEEP_ALIVE: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(4));
/// HTTP/2's flow-control window, which bounds what one connection buffers.
pub const WINDOW: u32 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("the connection was refused")]
    Refused,
    #[error("another program answers at that address")]
    Stranger,
    #[error("there was no answer within {HANDSHAKE_TIMEOUT:?}")]
    TimedOut,
    #[error(transparent)]
    Connect(io::Error),
    #[error(transparent)]
    Start(#[from] tonic::transport::Error),
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is the provider that kube links")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Makes ours the provider of libraries that take the process's default. Call it first in `main`.
pub fn install_provider() {
    _ = Arc::unwrap_or_clone(provider()).install_default();
}

pub fn client_config(roots: Arc<RootCertStore>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, rustls::Error> {
    Ok(ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?.with_root_certificates(roots))
}

pub fn server_config() -> Result<ConfigBuilder<ServerConfig, WantsVerifier>, rustls::Error> {
    ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])
}

/// `cluster` is `CLUSTER.NAMESPACE`.
pub fn member_name(member: MemberId, cluster: &str) -> String {
    format!("{member}.{cluster}.member.larder")
}

/// The member of `cluster` that an already verified certificate names, if it names one.
pub fn member_named(certificate: &CertificateDer, cluster: &str) -> Option<MemberId> {
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    certificate.valid_dns_names().find_map(|name| {
        let id = MemberId(u64::from_str_radix(name.split_once('.')?.0, 16).ok()?);
        (name == member_name(id, cluster)).then_some(id)
    })
}

/// `None` if `pem` holds no certificate.
pub fn roots(pem: &str) -> Option<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    (!roots.is_empty()).then(|| Arc::new(roots))
}

/// One connection to `name` at `address`. When it breaks the channel fails; it never reconnects on its own.
pub async fn dial(address: &str, name: &str, config: Arc<ClientConfig>) -> Result<Channel, DialError> {
    channel(connect(address, name, config).await?).await
}

pub async fn connect(
    address: &str,
    name: &str,
    config: Arc<ClientConfig>,
) -> Result<client::TlsStream<TcpStream>, DialError> {
    let handshake = async {
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        TlsConnector::from(config).connect(name, stream).await
    };
    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| DialError::TimedOut)?;
    stream.map_err(classify)
}

async fn channel(stream: client::TlsStream<TcpStream>) -> Result<Channel, DialError> {
    let mut stream = Some(TokioIo::new(stream));
    let connector =
        tower::service_fn(move |_| std::future::ready(stream.take().ok_or(io::Error::other("the connection broke"))));
    let endpoint = Endpoint::from_static("http://larder")
        .http2_keep_alive_interval(KEEP_ALIVE.0)
        .keep_alive_timeout(KEEP_ALIVE.1)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW);
    Ok(endpoint.connect_with_connector(connector).await?)
}

fn classify(error: io::Error) -> DialError {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName
            | CertificateError::NotValidForNameContext { .. }
            | CertificateError::UnknownIssuer
            | CertificateError::BadSignature,
        )) => DialError::Stranger,
        _ if error.kind() == io::ErrorKind::ConnectionRefused => DialError::Refused,
        _ => DialError::Connect(error),
    }
}

/// The connections that complete a handshake. `config` is asked for each, so a renewed certificate is used at once.
pub fn accept(
    listener: TcpListener,
    config: impl Fn() -> Arc<ServerConfig>,
) -> impl Stream<Item = io::Result<TlsStream<TcpStream>>> {
    let handshake = move |stream: io::Result<TcpStream>| {
        let acceptor = TlsAcceptor::from(config());
        async move {
            let Ok(stream) = stream else {
                // Most likely no file descriptor is free, and trying again at once would only spin.
                tokio::time::sleep(HANDSHAKE_TIMEOUT).await;
                return None;
            };
            stream.set_nodelay(true).ok()?;
            let done = tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await.ok()?;
            done.inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed")).ok()
        }
    };
    TcpListenerStream::new(listener)
        .map(handshake)
        .buffer_unordered(MAX_HANDSHAKES)
        .filter_map(async |done| done.map(Ok))
}

/// A gRPC server with the same windows and keep-alive as [`dial`].
pub fn server() -> tonic::transport::Server {
    tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE.0))
        .http2_keepalive_timeout(Some(KEEP_ALIVE.1))
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_concurrent_streams(4)
}

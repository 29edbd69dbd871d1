//! libpq's `sslmode`, of which the client library knows only the half that verifies nothing.

use std::sync::Arc;

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::StoreError;

#[derive(Debug)]
struct Verifier {
    /// Without it, any certificate will do.
    chain: Option<Arc<WebPkiServerVerifier>>,
    any_name: bool,
    provider: Arc<CryptoProvider>,
}

/// A bundle of every public authority is a quarter of this.
const MAX_ROOTS_BYTES: u64 = 1 << 20;

fn read_roots(path: &str) -> Option<String> {
    let is_fit = std::fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() <= MAX_ROOTS_BYTES);
    is_fit.then(|| std::fs::read_to_string(path).ok())?
}

/// `mode` and `root` are the options `sslmode` and `sslrootcert`. The Secret's `authority` stands in for the latter.
pub(super) fn configure(
    mode: Option<&str>,
    root: Option<&str>,
    authority: &str,
) -> Result<(SslMode, MakeRustlsConnect), StoreError> {
    let wrong = |problem: &str| StoreError::Configure(problem.into());
    let mode = mode.unwrap_or(if root == Some("system") { "verify-full" } else { "prefer" });
    let file = root.filter(|&root| root != "system" && authority.is_empty());
    let from_file = file.and_then(read_roots);
    let is_asked = mode.starts_with("verify-");
    if is_asked && file.is_some() && from_file.is_none() {
        return Err(wrong("the sidecar cannot read the file that sslrootcert names; put it in the Secret's ca.crt"));
    }
    let trusted = from_file.as_deref().unwrap_or(authority);
    let verifies = mode != "disable" && (is_asked || !trusted.is_empty());
    let ssl_mode = match mode {
        "disable" => SslMode::Disable,
        "allow" | "prefer" if authority.is_empty() => SslMode::Prefer,
        "allow" | "prefer" | "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => return Err(wrong("the Postgres option sslmode has a value that is not known")),
    };
    let provider = CryptoProvider::get_default().ok_or_else(|| wrong("TLS is not set up"))?.clone();
    let mut chain = None;
    if verifies {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match trusted {
            "" => rustls_native_certs::load_native_certs().certs,
            _ => CertificateDer::pem_slice_iter(trusted.as_bytes()).flatten().collect(),
        });
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        chain = Some(verifier.map_err(|_| wrong("no certificate can be trusted; give one in the Secret's ca.crt"))?);
    }
    let tls = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|_| wrong("TLS is not set up"))?;
    let any_name = mode == "verify-ca" || (from_file.is_some() && mode != "verify-full");
    let verifier = Arc::new(Verifier { chain, any_name, provider });
    let mut tls = tls.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    tls.alpn_protocols = vec![b"postgresql".into()];
    Ok((ssl_mode, MakeRustlsConnect::new(tls)))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        match self.chain.as_ref().map(|chain| chain.verify_server_cert(certificate, intermediates, name, ocsp, now)) {
            // The name is checked last, so the chain is good.
            Some(Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))) if self.any_name => {
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict.unwrap_or(Ok(ServerCertVerified::assertion())),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

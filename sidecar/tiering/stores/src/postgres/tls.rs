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
use tokio_postgres::{Config, config::SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::StoreError;

#[derive(Debug)]
struct Verifier {
    /// Without it, any certificate will do.
    chain: Option<Arc<WebPkiServerVerifier>>,
    any_name: bool,
    provider: Arc<CryptoProvider>,
}

/// The connection's text with `require` in place of `mode`, if it asks for that.
fn without(connection: &str, mode: &str) -> Option<String> {
    let forms = [format!("sslmode={mode}"), format!("sslmode='{mode}'")];
    let (before, after) = forms.iter().find_map(|form| connection.rsplit_once(form))?;
    Some(format!("{before}sslmode=require{after}"))
}

pub(super) fn configure(connection: &str, authority: &str) -> Result<(Config, MakeRustlsConnect), StoreError> {
    let wrong = |problem: &str| StoreError::Configure(problem.into());
    let (by_authority, full) = (without(connection, "verify-ca"), without(connection, "verify-full"));
    // The parser's own error may quote the password.
    let config = by_authority.as_deref().or(full.as_deref()).unwrap_or(connection).parse::<Config>();
    let mut config = config.map_err(|_| wrong("the Secret does not hold a valid Postgres connection URL"))?;
    let provider = CryptoProvider::get_default().ok_or_else(|| wrong("TLS is not set up"))?.clone();
    let mut chain = None;
    if config.get_ssl_mode() != SslMode::Disable && (by_authority.is_some() || full.is_some() || !authority.is_empty())
    {
        config.ssl_mode(SslMode::Require);
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match authority {
            "" => rustls_native_certs::load_native_certs().certs,
            _ => CertificateDer::pem_slice_iter(authority.as_bytes()).flatten().collect(),
        });
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        chain = Some(verifier.map_err(|_| wrong("no certificate can be trusted; give one in the Secret's ca.crt"))?);
    }
    let tls = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|_| wrong("TLS is not set up"))?;
    let verifier = Arc::new(Verifier { chain, any_name: by_authority.is_some(), provider });
    let tls = tls.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    Ok((config, MakeRustlsConnect::new(tls)))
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

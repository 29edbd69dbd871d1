//! Larder's certificate authority, which vouches for the operator, its webhook and every member.

use std::{sync::Arc, time::Duration};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer},
};
use time::OffsetDateTime;

/// A certificate is valid from a while ago, for nodes whose clocks are behind.
const SKEW: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
pub enum AuthorityError {
    #[error("cannot make or read a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pub certificate_pem: String,
    /// That of the certificates which it signs. Each is renewed after a third of it.
    pub lifetime: Duration,
}

fn params(subject: &str, names: Vec<String>, lifetime: Duration) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    let now = OffsetDateTime::now_utc();
    (params.not_before, params.not_after) = (now - SKEW, now + lifetime);
    params.distinguished_name.push(DnType::CommonName, subject);
    Ok(params)
}

impl Authority {
    /// One that lasts as long as the process.
    pub fn temporary() -> Result<Self, AuthorityError> {
        let (day, (certificate, key)) =
            (Duration::from_secs(24 * 3600), Self::issue(None, Duration::from_secs(1 << 28))?);
        Self::load(&certificate, &key, day)
    }

    /// An authority's certificate and private key, in PEM. The key is new unless one is given.
    pub fn issue(key: Option<&str>, lifetime: Duration) -> Result<(String, String), AuthorityError> {
        let (key, mut params) =
            (key.map_or_else(KeyPair::generate, KeyPair::from_pem)?, params("Larder authority", Vec::new(), lifetime)?);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
    }

    pub fn load(certificate_pem: &str, key_pem: &str, lifetime: Duration) -> Result<Self, AuthorityError> {
        let issuer = Issuer::from_ca_cert_pem(certificate_pem, KeyPair::from_pem(key_pem)?)?;
        Ok(Self { issuer, certificate_pem: certificate_pem.into(), lifetime })
    }

    pub fn has_the_key_of(&self, other: &Self) -> bool {
        self.issuer.key().public_key_raw() == other.issuer.key().public_key_raw()
    }

    /// Certifies the request's key as `name`. Whatever else the request asks for is ignored.
    pub fn sign_member(&self, request: &[u8], name: String) -> Result<CertificateDer<'static>, AuthorityError> {
        let key = CertificateSigningRequestParams::from_der(&request.into())?.public_key;
        let mut params = params("Larder member", vec![name], self.lifetime)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        Ok(params.signed_by(&key, &self.issuer)?.into())
    }

    /// Gives the settings for each connection, with a certificate that is renewed when that is due.
    pub fn server_config(
        self: Arc<Self>,
        name: &str,
    ) -> Result<impl Fn() -> Arc<ServerConfig> + use<>, AuthorityError> {
        let (current, name) =
            (parking_lot::Mutex::new((self.sign_server(name)?, OffsetDateTime::now_utc())), name.to_owned());
        Ok(move || {
            let (mut current, now) = (current.lock(), OffsetDateTime::now_utc());
            if now > current.1 + self.lifetime / 3
                && let Ok(renewed) =
                    self.sign_server(&name).inspect_err(|error| tracing::error!(%error, "cannot renew a certificate"))
            {
                *current = (renewed, now);
            }
            current.0.clone()
        })
    }

    fn sign_server(&self, name: &str) -> Result<Arc<ServerConfig>, AuthorityError> {
        let (key, mut params) = (KeyPair::generate()?, params("Larder operator", vec![name.into()], self.lifetime)?);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = vec![params.signed_by(&key, &self.issuer)?.into()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        Ok(Arc::new(larder_proto::tls::server_config()?.with_no_client_auth().with_single_cert(chain, key)?))
    }
}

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

const DAY: Duration = Duration::from_secs(24 * 3600);
pub const MEMBER_LIFETIME: Duration = DAY;
/// The authority's own, and that of the operator's certificates, whose keys last only as long as the process.
const LIFETIME: Duration = DAY.saturating_mul(3650);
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
}

fn params(subject: &str, names: Vec<String>, lifetime: Duration) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    let now = OffsetDateTime::now_utc();
    (params.not_before, params.not_after) = (now - SKEW, now + lifetime);
    params.distinguished_name.push(DnType::CommonName, subject);
    Ok(params)
}

impl Authority {
    /// A new authority's certificate and private key, in PEM.
    pub fn generate() -> Result<(String, String), AuthorityError> {
        let (key, mut params) = (KeyPair::generate()?, params("Larder authority", Vec::new(), LIFETIME)?);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
    }

    pub fn load(certificate_pem: &str, key_pem: &str) -> Result<Self, AuthorityError> {
        let issuer = Issuer::from_ca_cert_pem(certificate_pem, KeyPair::from_pem(key_pem)?)?;
        Ok(Self { issuer, certificate_pem: certificate_pem.into() })
    }

    /// Certifies the request's key as `name`. Whatever else the request asks for is ignored.
    pub fn sign_member(&self, request: &[u8], name: String) -> Result<CertificateDer<'static>, AuthorityError> {
        let key = CertificateSigningRequestParams::from_der(&request.into())?.public_key;
        let mut params = params("Larder member", vec![name], MEMBER_LIFETIME)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        Ok(params.signed_by(&key, &self.issuer)?.into())
    }

    pub fn server_config(&self, name: &str) -> Result<Arc<ServerConfig>, AuthorityError> {
        let (key, mut params) = (KeyPair::generate()?, params("Larder operator", vec![name.into()], LIFETIME)?);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = vec![params.signed_by(&key, &self.issuer)?.into()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        Ok(Arc::new(larder_proto::tls::server_config()?.with_no_client_auth().with_single_cert(chain, key)?))
    }
}

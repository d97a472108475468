//! Mutual TLS 1.3, with roles in the place of host names.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{CryptoProvider, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore,
    ServerConfig, SignatureScheme,
};
use zeroize::Zeroizing;

use crate::wire::VERSIONS;
use crate::{Config, ConfigError, Role};
use rexkv_files::read_text;

#[derive(Debug)]
pub(crate) struct Tls {
    pub role: Role,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    /// When this process's own certificate expires, in seconds since 1970.
    pub expires: i64,
}

/// Checks the chain and leaves the name alone: replicas move, and the role says who one is.
#[derive(Debug)]
struct ChainVerifier {
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub fn load_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read_pem(path)?).collect();
    match chain.map_err(|error| ConfigError::in_file(path, error))? {
        chain if chain.is_empty() => Err(ConfigError::in_file(path, "it holds no PEM certificate")),
        chain => Ok(chain),
    }
}

pub fn load_key(path: &Path) -> Result<PrivateKeyDer<'static>, ConfigError> {
    PrivateKeyDer::from_pem_slice(&read_pem(path)?)
        .map_err(|_| ConfigError::in_file(path, "it holds no unencrypted PEM private key"))
}

pub fn load_roots(path: &Path) -> Result<Arc<RootCertStore>, ConfigError> {
    let mut roots = RootCertStore::empty();
    for certificate in load_certificates(path)? {
        roots.add(certificate).map_err(|error| ConfigError::in_file(path, error))?;
    }
    Ok(Arc::new(roots))
}

/// Without the indentation that a block picks up when it is pasted from YAML.
fn read_pem(path: &Path) -> Result<Zeroizing<Vec<u8>>, ConfigError> {
    let text = Zeroizing::new(read_text(path)?);
    Ok(text.lines().map(str::trim).collect::<Vec<_>>().join("\n").into_bytes().into())
}

impl Tls {
    pub fn load(config: &Config) -> Result<Self, ConfigError> {
        let (roots, chain) = (load_roots(&config.ca)?, load_certificates(&config.cert)?);
        let key = load_key(&config.key)?;
        let role = Role::of_certificate(&chain[0]);
        let role = role.map_err(|error| ConfigError::in_file(&config.cert, error))?;
        let expires = x509_parser::parse_x509_certificate(&chain[0])
            .map_or(0, |(_, certificate)| certificate.validity().not_after.timestamp());
        let unusable = |error: Error| {
            let cause = format!("cannot use it with {}: {error}", config.cert.display());
            ConfigError::in_file(&config.key, cause)
        };

        let provider = provider();
        let verifier = ChainVerifier { roots: roots.clone(), provider: provider.clone() };
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .map_err(unusable)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .build()
            .map_err(|error| ConfigError::in_file(&config.ca, error))?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .map_err(unusable)?;

        // No resumption, and so no early data: every link proves its certificates afresh.
        client.resumption = Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.enable_sni = false;
        client.alpn_protocols = VERSIONS.map(|(name, _)| name.to_vec()).into();
        server.alpn_protocols = VERSIONS.map(|(name, _)| name.to_vec()).into();
        Ok(Self { role, client: Arc::new(client), server: Arc::new(server), expires })
    }
}

/// Puts into words a TLS failure that trying again will not cure.
pub(crate) fn refusal(error: &io::Error) -> Option<String> {
    use {AlertDescription as Alert, CertificateError as Bad};
    let text = match error.get_ref()?.downcast_ref::<Error>()? {
        Error::InvalidCertificate(Bad::Expired | Bad::ExpiredContext { .. }) => {
            "its certificate has expired"
        }
        Error::InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => {
            "its certificate is from another cluster's CA"
        }
        Error::InvalidCertificate(other) => {
            return Some(format!("its certificate is bad: {other}"));
        }
        Error::AlertReceived(Alert::CertificateExpired) => {
            "it says that our certificate has expired or is not valid yet"
        }
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "it says that our certificate is from another cluster's CA"
        }
        Error::AlertReceived(
            Alert::BadCertificate | Alert::UnsupportedCertificate | Alert::CertificateUnknown,
        ) => "it refuses our certificate",
        Error::AlertReceived(Alert::NoApplicationProtocol) | Error::NoApplicationProtocol => {
            "it speaks no version of the wire format that we do"
        }
        _ => return None,
    };
    Some(text.into())
}

impl ServerCertVerifier for ChainVerifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let leaf = ParsedCertificate::try_from(end_entity)?;
        let all = self.provider.signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&leaf, &self.roots, intermediates, now, all)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

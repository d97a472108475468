//! The vendor-signed material that evidence is checked against. None of it is trusted as it comes.

use std::path::{Path, PathBuf};

use dcap_qvl::QuoteCollateralV3;
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::format::{MAX_EVIDENCE_BYTES, read_bounded};
use rexkv_files::read_text;

/// An AMD chain has three. The rest is room for a host that supplies both a VCEK and a VLEK.
pub(crate) const MAX_CERTIFICATES: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Collateral {
    /// AMD certificates in DER. Where two could serve, the earlier is used.
    pub certificates: Vec<Vec<u8>>,
    /// Intel's TCB info, enclave identity, revocation lists and their chains, as one JSON object.
    pub intel: Option<String>,
}

impl Collateral {
    /// Tells DER, PEM and JSON apart by content, because vendors' tools name files as they like.
    pub fn read(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut all = Self::default();
        for path in paths {
            let next = Self::read_one(path)?;
            if all.intel.is_some() && next.intel.is_some() {
                return Err(Error::file(path, "only one file of Intel collateral can be used"));
            }
            all.append(next);
            if all.certificates.len() > MAX_CERTIFICATES {
                let problem = format!("more than {MAX_CERTIFICATES} certificates in all");
                return Err(Error::file(path, problem));
            }
        }
        Ok(all)
    }

    /// Adds `fallback`, with what is already here taking precedence.
    pub fn append(&mut self, fallback: Self) {
        for certificate in fallback.certificates {
            if !self.certificates.contains(&certificate) {
                self.certificates.push(certificate);
            }
        }
        self.intel = self.intel.take().or(fallback.intel);
    }

    /// When the first part expires, in Unix seconds.
    pub fn expiry(&self) -> Option<i64> {
        let certificates = self.certificates.iter().filter_map(|der| {
            Some(x509_parser::parse_x509_certificate(der).ok()?.1.validity().not_after.timestamp())
        });
        certificates.chain(self.intel.as_deref().and_then(crate::intel::expiry)).min()
    }

    fn read_one(path: &Path) -> Result<Self, Error> {
        let bytes = read_bounded(path, MAX_EVIDENCE_BYTES).map_err(|e| Error::file(path, e))?;
        let certificates = if bytes.starts_with(DER_SEQUENCE) {
            vec![bytes]
        } else {
            let text = read_text(path).map_err(Error::Text)?;
            if text.trim_start().starts_with('{') {
                serde_json::from_str::<QuoteCollateralV3>(&text)
                    .map_err(|error| Error::file(path, format!("not Intel collateral: {error}")))?;
                return Ok(Self { certificates: Vec::new(), intel: Some(text) });
            }
            pem_certificates(text.as_bytes()).unwrap_or_default()
        };
        let damaged = |der: &Vec<u8>| x509_parser::parse_x509_certificate(der).is_err();
        if certificates.is_empty() || certificates.iter().any(damaged) {
            let problem = "expected certificates in PEM or DER, or Intel collateral in JSON";
            return Err(Error::file(path, problem));
        }
        Ok(Self { certificates, intel: None })
    }
}

/// The certificates in PEM text, or `None` if it is damaged.
pub(crate) fn pem_certificates(text: &[u8]) -> Option<Vec<Vec<u8>>> {
    CertificateDer::pem_slice_iter(text).map(|der| Some(der.ok()?.to_vec())).collect()
}

/// How every certificate of 256 to 65,535 bytes begins.
const DER_SEQUENCE: &[u8] = &[0x30, 0x82];

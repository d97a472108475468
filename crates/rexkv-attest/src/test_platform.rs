//! A stand-in for AMD and one of its chips, for tests and demonstrations. It protects nothing.

use std::fs;
use std::path::{self, Path, PathBuf};

use aws_lc_rs::digest::SHA256;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DistinguishedName,
    DnType, IsCa, KeyPair, PKCS_ECDSA_P384_SHA384,
};

use crate::error::Error;
use crate::format::{Hex, hash};
use crate::provider::{ProviderConfig, ProviderKind};
use crate::snp::extension;
use crate::tcb::{Product, Tcb};
use rexkv_files::write_new;

/// The files that the software provider needs, and the settings that go with them.
#[derive(Clone, Debug)]
pub struct TestPlatform {
    directory: PathBuf,
    root_sha256: [u8; 32],
    product: Product,
}

impl TestPlatform {
    /// Writes `test-root.pem`, `test-chain.pem` and the private `test-key.pem` into `directory`,
    /// which is created if need be. No file is overwritten.
    pub fn create(directory: &Path) -> Result<Self, Error> {
        Self::create_for(directory, Product::Milan)
    }

    /// A policy that allows `measurement` under this root. It begins with its `[snp]` table, so an
    /// `amendment_key` line goes in front.
    pub fn policy_toml(&self, measurement: &[u8; 48]) -> String {
        format!(
            "[snp]\nmeasurements = [\"{}\"]\ntest_root = \"{}\"\nmin_tcb.{} = {}\n",
            hex::encode(measurement),
            hex::encode(self.root_sha256),
            self.product,
            tcb(self.product),
        )
    }

    /// The `[attestation]` table, header included, of a replica that claims `measurement`. Its
    /// paths are absolute.
    pub fn attestation_toml(&self, measurement: &[u8; 48]) -> String {
        let quoted = |name| toml::Value::from(self.directory.join(name).display().to_string());
        format!(
            "[attestation]\nprovider = \"software\"\nmeasurement = \"{}\"\nkey = {}\n\
             collateral = [{}, {}]\n",
            hex::encode(measurement),
            quoted(KEY_FILE),
            quoted(CHAIN_FILE),
            quoted(ROOT_FILE),
        )
    }

    /// What [`Self::attestation_toml`] parses to.
    pub fn provider_config(&self, measurement: &[u8; 48]) -> ProviderConfig {
        ProviderConfig {
            provider: ProviderKind::Software,
            collateral: [CHAIN_FILE, ROOT_FILE].map(|name| self.directory.join(name)).into(),
            directory: None,
            vmpl: None,
            key: Some(self.directory.join(KEY_FILE)),
            measurement: Some(Hex(*measurement)),
        }
    }

    pub(crate) fn create_for(directory: &Path, product: Product) -> Result<Self, Error> {
        let directory = fs::create_dir_all(directory)
            .and_then(|()| path::absolute(directory))
            .map_err(|error| Error::file(directory, error))?;
        let (root, chain, key) = issue(product).map_err(|error| Error::Key(error.to_string()))?;
        for (name, text, mode) in [
            (KEY_FILE, key.serialize_pem(), 0o600),
            (CHAIN_FILE, chain, 0o644),
            (ROOT_FILE, root.pem(), 0o644),
        ] {
            let path = directory.join(name);
            write_new(&path, text.as_bytes(), mode).map_err(|error| Error::file(&path, error))?;
        }
        Ok(Self { directory, root_sha256: hash(&SHA256, root.der()), product })
    }
}

const ROOT_FILE: &str = "test-root.pem";
const CHAIN_FILE: &str = "test-chain.pem";
const KEY_FILE: &str = "test-key.pem";

/// The components differ, so that a mix-up among them shows. Each is below 128 and thus a
/// one-byte DER integer.
fn tcb(product: Product) -> Tcb {
    let fmc = (product == Product::Turin).then_some(1);
    Tcb { fmc, bootloader: 2, tee: 3, snp: 4, microcode: 5 }
}

/// The root, the PEM of the two certificates below it, and the chip's key.
fn issue(product: Product) -> Result<(rcgen::Certificate, String, KeyPair), rcgen::Error> {
    let new_key = || KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384);
    let authority = IsCa::Ca(BasicConstraints::Unconstrained);
    let root = CertifiedIssuer::self_signed(params("rexkv test ARK", authority), new_key()?)?;
    let intermediate =
        CertifiedIssuer::signed_by(params("rexkv test ASK", authority), new_key()?, &root)?;

    let tcb = tcb(product);
    let name = product.to_string();
    let mut extensions = vec![
        (extension::PRODUCT, [&[DER_IA5_STRING, name.len() as u8], name.as_bytes()].concat()),
        (extension::HARDWARE_ID, vec![0x7e; product.hardware_id_bytes()]),
        (extension::BOOTLOADER, vec![DER_INTEGER, 1, tcb.bootloader]),
        (extension::TEE, vec![DER_INTEGER, 1, tcb.tee]),
        (extension::SNP, vec![DER_INTEGER, 1, tcb.snp]),
        (extension::MICROCODE, vec![DER_INTEGER, 1, tcb.microcode]),
    ];
    extensions.extend(tcb.fmc.map(|fmc| (extension::FMC, vec![DER_INTEGER, 1, fmc])));
    let mut leaf = params("rexkv test VCEK", IsCa::NoCa);
    leaf.custom_extensions = extensions
        .into_iter()
        .map(|(oid, value)| CustomExtension::from_oid_content(oid, value))
        .collect();
    let key = new_key()?;
    let chain = leaf.signed_by(&key, &intermediate)?.pem() + &intermediate.pem();
    Ok((root.as_ref().clone(), chain, key))
}

fn params(name: &str, is_ca: IsCa) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = is_ca;
    params
}

const DER_INTEGER: u8 = 0x02;
const DER_IA5_STRING: u8 = 0x16;

//! Getting evidence about this process.

mod gramine;
mod software;
mod tsm;

use std::fmt::Debug;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Deserialize;

use super::amendment::Amendment;
use super::binding::Binding;
use super::collateral::{Collateral, MAX_CERTIFICATES};
use super::error::Error;
use super::evidence::{Evidence, MAX_STATEMENT_BYTES, Statement};
use super::format::{Hex, MAX_EVIDENCE_BYTES, read_bounded};
use super::snp;
use gramine::Gramine;
pub(super) use software::Software;
use tsm::Tsm;

const EMPTY_QUOTE: &str = "the quote is empty; the host's quoting service (QGS for TDX, aesmd for \
                           SGX) is not running, or has no certificate for this platform";

/// The `[attestation]` table of a replica's config.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProviderConfig {
    pub(super) provider: ProviderKind,
    #[serde(default)]
    pub(super) collateral: Vec<PathBuf>,
    pub(super) directory: Option<PathBuf>,
    pub(super) vmpl: Option<u8>,
    pub(super) key: Option<PathBuf>,
    pub(super) measurement: Option<Hex<48>>,
}

/// Makes the envelopes that this replica presents.
#[derive(Debug)]
pub struct Attester {
    provider: Box<dyn Provider>,
    collateral_paths: Vec<PathBuf>,
    last_collateral: Mutex<LastCollateral>,
    amendment: Option<Amendment>,
}

/// What the hardware said of this process, with any collateral that the host attached.
#[derive(Clone, Debug)]
pub struct Report {
    statement: Statement,
    from_host: Collateral,
}

#[derive(Debug, Default)]
struct LastCollateral {
    good: Collateral,
    problem: Option<String>,
}

impl Report {
    /// When to ask for another, on a platform whose evidence expires.
    pub fn renew_at(&self) -> Option<SystemTime> {
        match self.statement {
            Statement::Snp(_) | Statement::Intel(_) => None,
        }
    }
}

impl ProviderConfig {
    /// Makes relative paths start from `base`, the directory of the config file.
    pub fn resolve_paths(&mut self, base: &Path) {
        for path in self.collateral.iter_mut().chain(&mut self.directory).chain(&mut self.key) {
            *path = base.join(&path);
        }
    }

    fn open(&self, collateral: &Collateral) -> Result<Box<dyn Provider>, Error> {
        use ProviderKind::{ConfigfsTsm, Gramine as GramineKind, Software as SoftwareKind};
        for (setting, present, applies) in [
            ("directory", self.directory.is_some(), self.provider != SoftwareKind),
            ("vmpl", self.vmpl.is_some(), self.provider == ConfigfsTsm),
            ("key", self.key.is_some(), self.provider == SoftwareKind),
            ("measurement", self.measurement.is_some(), self.provider == SoftwareKind),
        ] {
            if present && !applies {
                return Err(Error::Config(format!("`{setting}` does not apply to this provider")));
            }
        }
        let directory = |default: &str| Device(self.directory.clone().unwrap_or(default.into()));
        Ok(match self.provider {
            ConfigfsTsm => Box::new(Tsm::open(directory(tsm::DIRECTORY), self.vmpl)?),
            GramineKind => Box::new(Gramine::open(directory(gramine::DIRECTORY))?),
            SoftwareKind => {
                let (Some(key), Some(measurement)) = (&self.key, self.measurement) else {
                    let problem = "the software provider needs `key` and `measurement`";
                    return Err(Error::Config(problem.into()));
                };
                Box::new(Software::open(key, measurement.0, collateral)?)
            }
        })
    }
}

impl Attester {
    /// Opens the provider and reads the collateral. `amendment` goes into every envelope.
    pub fn new(config: &ProviderConfig, amendment: Option<Amendment>) -> Result<Self, Error> {
        let collateral = Collateral::read(&config.collateral)?;
        Ok(Self {
            provider: config.open(&collateral)?,
            collateral_paths: config.collateral.clone(),
            last_collateral: Mutex::new(LastCollateral { good: collateral, problem: None }),
            amendment,
        })
    }

    /// An envelope of at most [`MAX_EVIDENCE_BYTES`] with fresh evidence for `binding`.
    pub fn present(&self, binding: &Binding) -> Result<Vec<u8>, Error> {
        self.envelope(&self.report(&binding.report_data())?, self.amendment.as_ref())
    }

    /// Asks the hardware, and blocks for as long as the host cares to delay it.
    pub fn report(&self, report_data: &[u8; 64]) -> Result<Report, Error> {
        let (bytes, from_host) = self.provider.attest(report_data)?;
        if bytes.is_empty() {
            return Err(Error::Provider(EMPTY_QUOTE.into()));
        }
        let statement = Statement::parse(&bytes).map_err(|e| Error::Provider(e.to_string()))?;
        if statement.claims().report_data != *report_data {
            return Err(Error::Provider("the provider answered another request".into()));
        }
        Ok(Report { statement, from_host })
    }

    /// Wraps `report` with the present collateral. This waits for neither hardware nor network,
    /// and gives the same bytes until the collateral changes.
    pub fn envelope(
        &self,
        report: &Report,
        amendment: Option<&Amendment>,
    ) -> Result<Vec<u8>, Error> {
        let Report { statement, from_host } = report.clone();
        let mut collateral = self.collateral().good.clone();
        collateral.append(from_host);
        if let Statement::Snp(report) = &statement {
            let now_secs = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
            collateral.certificates = snp::narrow(&collateral.certificates, report, now_secs);
        }
        collateral.certificates.truncate(MAX_CERTIFICATES);
        let missing = match statement {
            Statement::Snp(_) => collateral.certificates.is_empty().then_some("AMD's certificates"),
            Statement::Intel(_) => collateral.intel.is_none().then_some("Intel's JSON file"),
        };
        if let Some(missing) = missing {
            return Err(Error::Config(format!("`collateral` must list {missing}")));
        }
        let evidence = Evidence { statement, collateral, amendment: amendment.cloned() };
        let envelope = evidence.into_envelope();
        if envelope.len() > MAX_EVIDENCE_BYTES {
            let problem = format!("with its collateral it exceeds {MAX_EVIDENCE_BYTES} bytes");
            return Err(Error::Provider(problem));
        }
        Ok(envelope)
    }

    /// When the first part of the collateral expires, in Unix seconds.
    pub fn collateral_expiry(&self) -> Option<i64> {
        self.collateral().good.expiry()
    }

    /// Why the last renewal of the collateral failed, if it did.
    pub fn collateral_problem(&self) -> Option<String> {
        self.collateral().problem.clone()
    }

    /// Intel's collateral lasts a month and a restart costs a recovery, so the files are read anew
    /// each time. The last good copy covers the moment at which they are being replaced.
    fn collateral(&self) -> MutexGuard<'_, LastCollateral> {
        let fresh = Collateral::read(&self.collateral_paths);
        let mut last = self.last_collateral.lock().unwrap_or_else(PoisonError::into_inner);
        match fresh {
            Ok(good) => *last = LastCollateral { good, problem: None },
            Err(error) => last.problem = Some(error.to_string()),
        }
        last
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ProviderKind {
    ConfigfsTsm,
    Gramine,
    Software,
}

trait Provider: Debug + Send + Sync {
    /// A raw report or quote, and whatever collateral the host sent along.
    fn attest(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Collateral), Error>;
}

/// A directory of pseudo-files. It is a trait so that a test can react to writes as a kernel does.
trait Attributes: Debug + Send + Sync {
    fn directory(&self) -> &Path;

    fn read(&self, name: &str) -> Result<Vec<u8>, Error> {
        let path = self.directory().join(name);
        read_bounded(&path, MAX_STATEMENT_BYTES).map_err(|error| Error::file(&path, error))
    }

    fn read_word(&self, name: &str) -> Result<String, Error> {
        let bytes = self.read(name)?;
        let padding = |c: char| c.is_whitespace() || c == '\0';
        Ok(String::from_utf8_lossy(&bytes).trim_matches(padding).to_owned())
    }

    /// Both interfaces act when the file is closed, so it is not kept open.
    fn write(&self, name: &str, value: &[u8]) -> Result<(), Error> {
        let path = self.directory().join(name);
        let write =
            || -> io::Result<()> { OpenOptions::new().write(true).open(&path)?.write_all(value) };
        write().map_err(|error| Error::file(&path, error))
    }
}

#[derive(Debug)]
struct Device(PathBuf);

impl Attributes for Device {
    fn directory(&self) -> &Path {
        &self.0
    }
}

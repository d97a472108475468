//! A report or quote with all that is needed to check it, and the envelope that carries them.

use std::mem;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::amendment::Amendment;
use crate::claims::Claims;
use crate::collateral::{Collateral, MAX_CERTIFICATES};
use crate::error::{Error, Rejection, Rule};
use crate::format::{Format, MAX_EVIDENCE_BYTES, read_bounded};
use crate::policy::Policy;
use crate::{intel, snp};

/// Evidence that is well formed and not yet verified.
///
/// This serves offline inspection. A connection needs [`Verifier`](super::Verifier), which also
/// checks what the evidence is bound to.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub(crate) statement: Statement,
    pub(crate) collateral: Collateral,
    pub(crate) amendment: Option<Amendment>,
}

impl Evidence {
    /// Accepts an SNP report, an Intel quote or an envelope.
    pub fn parse(bytes: &[u8]) -> Result<Self, Rejection> {
        if bytes.starts_with(ENVELOPE.name.as_bytes()) {
            return Self::from_envelope(bytes);
        }
        let statement = Statement::parse(bytes)?;
        Ok(Self { statement, collateral: Collateral::default(), amendment: None })
    }

    /// Like [`Self::parse`], from a file.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let bytes = read_bounded(path, MAX_EVIDENCE_BYTES).map_err(|e| Error::file(path, e))?;
        Self::parse(&bytes).map_err(|rejection| Error::file(path, rejection))
    }

    /// Adds collateral from files, which is preferred to any that came in an envelope.
    pub fn add_collateral(&mut self, paths: &[PathBuf]) -> Result<(), Error> {
        let enclosed = mem::replace(&mut self.collateral, Collateral::read(paths)?);
        self.collateral.append(enclosed);
        Ok(())
    }

    /// What the evidence says of itself. Anyone could have written it.
    pub fn unverified_claims(&self) -> Claims {
        self.statement.claims()
    }

    /// The amendment that came in the envelope, with its signature unchecked.
    pub fn amendment(&self) -> Option<&Amendment> {
        self.amendment.as_ref()
    }

    /// Applies every rule but `amendment` and `binding`.
    pub fn verify(&self, policy: &Policy, now: SystemTime) -> Result<Claims, Rejection> {
        let now_secs = now.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        match &self.statement {
            Statement::Snp(report) => snp::verify(report, &self.collateral, policy, now_secs),
            Statement::Intel(quote) => intel::verify(quote, &self.collateral, policy, now_secs),
        }
    }

    /// Whether the policy has a table for this platform, with this image in it. This is cheap and
    /// checks no signature, so it serves only to choose the policy to [verify](Self::verify) by.
    pub fn is_listed_in(&self, policy: &Policy) -> Result<(), Rejection> {
        match &self.statement {
            Statement::Snp(report) => snp::check_listed(report, policy),
            Statement::Intel(quote) => intel::check_listed(quote, policy),
        }
    }

    /// Accepts only an envelope, which is what a peer sends.
    pub fn from_envelope(bytes: &[u8]) -> Result<Self, Rejection> {
        if bytes.is_empty() {
            return Err(Rule::Format.fails("no evidence was presented"));
        }
        let Envelope { statement, collateral, amendment } =
            ENVELOPE.decode(bytes).map_err(|problem| Rule::Format.fails(problem))?;
        if collateral.certificates.len() > MAX_CERTIFICATES {
            return Err(Rule::Format.fails(format!("more than {MAX_CERTIFICATES} certificates")));
        }
        let amendment = amendment.as_deref().map(Amendment::from_bytes).transpose();
        let amendment = amendment.map_err(|error| Rule::Amendment.fails(error))?;
        Ok(Self { statement: Statement::parse(&statement)?, collateral, amendment })
    }

    pub(crate) fn into_envelope(self) -> Vec<u8> {
        let statement = match &self.statement {
            Statement::Snp(report) => report.bytes().to_vec(),
            Statement::Intel(quote) => quote.bytes().to_vec(),
        };
        let amendment = self.amendment.as_ref().map(Amendment::to_bytes);
        ENVELOPE.encode(&Envelope { statement, collateral: self.collateral, amendment })
    }
}

/// The most that Linux lets a TEE driver return.
pub(crate) const MAX_STATEMENT_BYTES: usize = 32 * 1024;

/// The part that the hardware signs.
#[derive(Clone, Debug)]
pub(crate) enum Statement {
    Snp(snp::Report),
    Intel(Box<intel::Quote>),
}

impl Statement {
    pub fn parse(bytes: &[u8]) -> Result<Self, Rejection> {
        if bytes.len() > MAX_STATEMENT_BYTES {
            let detail = format!("a report or quote has at most {MAX_STATEMENT_BYTES} bytes");
            return Err(Rule::Format.fails(detail));
        }
        // AMD's version has 32 bits. Intel's has 16, and a key type that is never zero follows it.
        match bytes {
            [_, 0, 0, 0, ..] => snp::Report::parse(bytes).map(Self::Snp),
            [_, 0, _, 0, ..] => Ok(Self::Intel(Box::new(intel::Quote::parse(bytes)?))),
            _ => Err(Rule::Format.fails("not an SNP report, an Intel quote or a rexkv envelope")),
        }
    }

    pub fn claims(&self) -> Claims {
        match self {
            Self::Snp(report) => report.claims(report.claims_turin()),
            Self::Intel(quote) => quote.claims(),
        }
    }
}

const ENVELOPE: Format =
    Format { name: "rexkv-evidence", version: 1, max_bytes: MAX_EVIDENCE_BYTES };

#[derive(Serialize, Deserialize)]
struct Envelope {
    statement: Vec<u8>,
    collateral: Collateral,
    amendment: Option<Vec<u8>>,
}

//! Which code, on which hardware, may be a replica or a client.

mod encoding;
mod enrol;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Rejection, Rule};
use crate::format::Hex;
use crate::tcb::{Product, Tcb};
use enrol::EnrolRules;

/// No policy encodes to more than this.
pub const MAX_POLICY_BYTES: usize = 24 * 1024;

/// The rules that a replica's evidence must meet. No setting allows debugging or migration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy(pub(crate) Rules);

impl Policy {
    /// Reads the form that an admin writes.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        let rules = toml::from_str(text);
        Self::new(rules.map_err(|error| Error::Policy(error.to_string().trim_end().into()))?)
    }

    /// Text that [`Self::from_toml`] reads back to an equal policy.
    pub fn to_toml(&self) -> String {
        toml::to_string(&self.0).expect("a policy holds only what TOML can express")
    }

    /// The form for the genesis record. The order of a list, repeats in it and the case of hex
    /// digits make no difference to it.
    pub fn to_bytes(&self) -> Vec<u8> {
        encoding::encode(&self.0)
    }

    /// Accepts exactly the outputs of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let policy = Self::new(encoding::decode(bytes).map_err(Error::Policy)?)?;
        if policy.to_bytes() != bytes {
            return Err(Error::Policy("it is not in canonical form".into()));
        }
        Ok(policy)
    }

    /// The Ed25519 public key that may amend this policy. Without one, it is final.
    pub fn amendment_key(&self) -> Option<[u8; 32]> {
        self.0.amendment_key.map(|key| key.0)
    }

    /// Whether software can satisfy this policy, which deserves a warning wherever it is shown.
    pub fn has_test_root(&self) -> bool {
        self.0.snp.as_ref().is_some_and(|snp| snp.test_root.is_some())
    }

    /// The CA certificates of the `[enrol]` table, in DER.
    pub fn enrolment_ca(&self) -> Option<&[Vec<u8>]> {
        self.0.enrol.as_ref().map(EnrolRules::certificates)
    }

    /// This policy with an `[enrol]` table of these CA certificates, in place of any that it had.
    pub fn with_enrolment(self, ca_pem: &str) -> Result<Self, Error> {
        let enrol = EnrolRules::from_pem(ca_pem).map_err(Error::Policy)?;
        Self::new(Rules { enrol: Some(enrol), ..self.0 })
    }

    pub(crate) fn new(mut rules: Rules) -> Result<Self, Error> {
        rules.normalise().map_err(Error::Policy)?;
        let bytes = encoding::encode(&rules).len();
        if bytes > MAX_POLICY_BYTES {
            let problem =
                format!("it encodes to {bytes} bytes, and the limit is {MAX_POLICY_BYTES}");
            return Err(Error::Policy(problem));
        }
        Ok(Self(rules))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rules {
    pub amendment_key: Option<Hex<32>>,
    pub snp: Option<SnpRules>,
    pub tdx: Option<IntelRules<TdxImage>>,
    pub sgx: Option<IntelRules<Hex<32>>>,
    pub enrol: Option<EnrolRules>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SnpRules {
    pub measurements: Vec<Hex<48>>,
    pub host_data: Option<Vec<Hex<32>>>,
    #[serde(default)]
    pub vmpl: u8,
    pub test_root: Option<Hex<32>>,
    pub min_tcb: SnpFloors,
}

/// Version numbers of different processor generations cannot be compared, so each has its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SnpFloors {
    milan: Option<Tcb>,
    genoa: Option<Tcb>,
    turin: Option<Tcb>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IntelRules<M> {
    /// Intel raises this number whenever it rates platforms anew. Unlike a date, it shuts out old
    /// ratings even where the host has turned the clock back.
    pub min_tcb_evaluation: u32,
    #[serde(default)]
    pub allow_tcb_status: Vec<ToleratedStatus>,
    pub measurements: Vec<M>,
}

/// MRTD covers only the firmware. The kernel and what it loads are in the RTMRs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TdxImage {
    pub mrtd: Hex<48>,
    pub rtmr0: Hex<48>,
    pub rtmr1: Hex<48>,
    pub rtmr2: Hex<48>,
    pub rtmr3: Hex<48>,
    pub mr_config_id: Option<Hex<48>>,
}

/// The ratings that a fully patched platform can have besides `UpToDate`, in Intel's spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum ToleratedStatus {
    #[serde(rename = "SWHardeningNeeded")]
    Hardening,
    #[serde(rename = "ConfigurationNeeded")]
    Configuration,
    #[serde(rename = "ConfigurationAndSWHardeningNeeded")]
    ConfigurationAndHardening,
}

/// Four full lists fit in `MAX_POLICY_BYTES`.
const MAX_LIST_ENTRIES: usize = 48;

impl Rules {
    fn normalise(&mut self) -> Result<(), String> {
        if self.snp.is_none() && self.tdx.is_none() && self.sgx.is_none() {
            return Err("it allows nothing: add an [snp], [tdx] or [sgx] table".into());
        }
        self.enrol.as_mut().map_or(Ok(()), EnrolRules::normalise)?;
        self.snp.as_mut().map_or(Ok(()), SnpRules::normalise)?;
        self.tdx.as_mut().map_or(Ok(()), |tdx| tdx.normalise("tdx"))?;
        self.sgx.as_mut().map_or(Ok(()), |sgx| sgx.normalise("sgx"))
    }
}

impl SnpRules {
    pub fn floor(&self, product: Product) -> Option<Tcb> {
        match product {
            Product::Milan => self.min_tcb.milan,
            Product::Genoa => self.min_tcb.genoa,
            Product::Turin => self.min_tcb.turin,
        }
    }

    fn normalise(&mut self) -> Result<(), String> {
        normalise_list("snp.measurements", &mut self.measurements)?;
        if let Some(host_data) = &mut self.host_data {
            normalise_list("snp.host_data", host_data)?;
        }
        if self.vmpl > 3 {
            return Err(format!("snp.vmpl is {}, and must be from 0 to 3", self.vmpl));
        }
        if Product::ALL.iter().all(|&product| self.floor(product).is_none()) {
            return Err("snp.min_tcb needs a floor for at least one of milan, genoa, turin".into());
        }
        for product in Product::ALL {
            match (self.floor(product).map(|floor| floor.fmc), product == Product::Turin) {
                (Some(None), true) => return Err("snp.min_tcb.turin needs `fmc`".into()),
                (Some(Some(_)), false) => {
                    return Err(format!("snp.min_tcb.{product} sets `fmc`, which only turin has"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl<M: Ord> IntelRules<M> {
    fn normalise(&mut self, table: &str) -> Result<(), String> {
        if self.min_tcb_evaluation == 0 {
            return Err(format!("{table}.min_tcb_evaluation is 0, which is no floor"));
        }
        self.allow_tcb_status.sort();
        self.allow_tcb_status.dedup();
        normalise_list(&format!("{table}.measurements"), &mut self.measurements)
    }
}

/// The rules for a platform, if the policy allows it.
pub(crate) fn table<'a, T>(rules: &'a Option<T>, name: &str) -> Result<&'a T, Rejection> {
    rules.as_ref().ok_or_else(|| Rule::Platform.fails(format!("the policy has no [{name}] table")))
}

/// Refuses a value that the named list does not hold.
pub(crate) fn require_listed<const N: usize>(
    claim: &str,
    value: [u8; N],
    setting: &str,
    list: &[Hex<N>],
) -> Result<(), Rejection> {
    if list.contains(&Hex(value)) {
        return Ok(());
    }
    Err(Rule::Measurement.fails(format!("{claim} {} is not in {setting}", hex::encode(value))))
}

fn normalise_list<T: Ord>(setting: &str, list: &mut Vec<T>) -> Result<(), String> {
    list.sort();
    list.dedup();
    match list.len() {
        0 => Err(format!("{setting} is empty, so it allows nothing")),
        1..=MAX_LIST_ENTRIES => Ok(()),
        n => Err(format!("{setting} has {n} entries, and the limit is {MAX_LIST_ENTRIES}")),
    }
}

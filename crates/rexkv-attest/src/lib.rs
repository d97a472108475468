//! Remote attestation: ties a TLS connection to measured code in a TEE. **Internal to rexkv: no API
//! here is stable.**
//!
//! A process's [`Prover`] gets one report from its [`Attester`], and makes a proof of it for each
//! connection. The other end opens that as [`Presented`], and its [`Verdicts`] judge it by a
//! [`Policy`]. For replicas, the [`Verifier`] knows which: that of the genesis record, or of a later
//! [`Amendment`].

mod amendment;
mod binding;
mod claims;
mod collateral;
mod error;
mod evidence;
mod format;
mod intel;
mod policy;
mod process;
mod provider;
mod snp;
mod tcb;
mod test_platform;
mod verdicts;
mod verifier;

pub use amendment::{Amendment, AmendmentKey};
pub use binding::{Binding, Party, Role, Subject};
pub use claims::{Claims, Platform};
pub use error::{Error, Rejection, Rule};
pub use evidence::Evidence;
pub use format::MAX_EVIDENCE_BYTES;
pub use policy::{MAX_POLICY_BYTES, Policy};
pub use process::{Presented, Prover, Session};
pub use provider::{Attester, ProviderConfig, Report};
pub use test_platform::TestPlatform;
pub use verdicts::Verdicts;
pub use verifier::{InForce, Verifier};

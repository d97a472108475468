//! Remote attestation: ties a TLS connection to measured code in a TEE. **Internal to rexkv: no API
//! here is stable.**
//!
//! Both ends of a connection compute the same [`Binding`]. The replica gives it to its
//! [`Attester`] and sends the envelope that comes back. The other end gives the envelope and the
//! binding to its [`Verifier`], which judges them by the [`Policy`] of the genesis record or by a
//! later [`Amendment`]. Nothing here opens a socket or reads a clock.

mod amendment;
mod binding;
mod claims;
mod collateral;
mod error;
mod evidence;
mod format;
mod intel;
mod policy;
mod provider;
mod snp;
mod tcb;
mod test_platform;
mod verifier;

pub use amendment::{Amendment, AmendmentKey};
pub use binding::{Binding, Role};
pub use claims::{Claims, Platform};
pub use error::{Error, Rejection, Rule};
pub use evidence::Evidence;
pub use format::MAX_EVIDENCE_BYTES;
pub use policy::{MAX_POLICY_BYTES, Policy};
pub use provider::{Attester, ProviderConfig, Report};
pub use test_platform::TestPlatform;
pub use verifier::Verifier;

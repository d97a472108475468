//! Judging peers by the newest policy that this process has seen.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use crate::amendment::Amendment;
use crate::binding::Binding;
use crate::claims::Claims;
use crate::error::{Rejection, Rule};
use crate::evidence::Evidence;
use crate::policy::Policy;

/// Checks the evidence of one cluster's replicas. Share one among all connections, so that an
/// amendment learnt on any of them applies to the rest.
#[derive(Debug)]
pub struct Verifier {
    cluster_id: [u8; 32],
    amendment_key: Option<[u8; 32]>,
    in_force: Mutex<InForce>,
}

impl Verifier {
    /// `policy` is the one in the genesis record that hashes to `cluster_id`.
    pub fn new(policy: Policy, cluster_id: [u8; 32]) -> Self {
        Self {
            cluster_id,
            amendment_key: policy.amendment_key(),
            in_force: Mutex::new(InForce { serial: 0, policy: Arc::new(policy) }),
        }
    }

    /// Puts a valid amendment in force if its serial is the highest so far. A valid older one is no
    /// error, since replicas get amendments one at a time.
    pub fn learn(&self, amendment: &Amendment) -> Result<(), Rejection> {
        let serial = amendment.serial();
        let refuse = |why: &str| Err(Rule::Amendment.fails(format!("amendment {serial} {why}")));
        let Some(key) = &self.amendment_key else {
            return refuse("cannot apply: the genesis policy names no amendment_key");
        };
        if amendment.cluster_id() != self.cluster_id {
            return refuse(&format!("is for cluster {}", hex::encode(amendment.cluster_id())));
        }
        if !amendment.is_signed_by(key) {
            return refuse("was altered, or not signed by the genesis policy's amendment_key");
        }
        let mut in_force = self.in_force();
        if serial > in_force.serial {
            *in_force = InForce { serial, policy: Arc::new(amendment.policy().clone()) };
        }
        Ok(())
    }

    /// The serial of the amendment in force, or 0 for the genesis policy.
    pub fn serial(&self) -> u64 {
        self.in_force().serial
    }

    /// The policy in force.
    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.in_force().policy)
    }

    /// Learns the envelope's amendment, then judges its evidence by the policy in force.
    ///
    /// This does no I/O but takes milliseconds of processor time, so call it on a blocking thread.
    /// The limits on an envelope's size and on its chains bound the work.
    pub fn verify(
        &self,
        envelope: &[u8],
        binding: &Binding,
        now: SystemTime,
    ) -> Result<Claims, Rejection> {
        let evidence = Evidence::from_envelope(envelope)?;
        // An amendment stands on its own signature, whoever delivers it.
        if let Some(amendment) = evidence.amendment() {
            self.learn(amendment)?;
        }
        let claims = evidence.verify(&self.policy(), now)?;
        if claims.report_data != binding.report_data() {
            let detail = "the evidence was made for another connection, role, replica or boot";
            return Err(Rule::Binding.fails(detail));
        }
        Ok(claims)
    }

    fn in_force(&self) -> MutexGuard<'_, InForce> {
        // The value is only ever replaced whole, so a panic cannot leave it half changed.
        self.in_force.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Debug)]
struct InForce {
    serial: u64,
    policy: Arc<Policy>,
}

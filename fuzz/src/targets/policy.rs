//! A policy has one encoding, which its text leads back to.

use rexkv_attest::Policy;

use super::frozen::{self, POLICY_1, POLICY_2};

pub fn run(input: &[u8]) -> bool {
    let from_text = || Policy::from_toml(str::from_utf8(input).ok()?).ok();
    let decoded = Policy::from_bytes(input).ok();
    assert!(decoded.as_ref().is_none_or(|policy| policy.to_bytes() == input));
    let Some(policy) = decoded.or_else(from_text) else { return false };
    assert_eq!(Policy::from_bytes(&policy.to_bytes()).unwrap(), policy);
    assert_eq!(Policy::from_toml(&policy.to_toml()).unwrap(), policy);
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let encoded = [POLICY_1, POLICY_2].map(frozen::bytes);
    let text = encoded.each_ref().map(|bytes| Policy::from_bytes(bytes).unwrap().to_toml().into());
    [encoded, text].concat()
}

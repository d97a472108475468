//! The bytes of a policy.
//!
//! The cluster id is a hash over them. The order and type of every field and variant that they
//! reach are therefore frozen. A policy is in version 1 unless it needs an [`Addition`].

use serde::{Deserialize, Serialize};

use super::enrol::EnrolRules;
use super::{IntelRules, MAX_POLICY_BYTES, Rules, SnpRules, TdxImage};
use crate::format::{Format, Hex};

pub(super) fn encode(rules: &Rules) -> Vec<u8> {
    let Rules { amendment_key, snp, tdx, sgx, enrol } = rules.clone();
    let base = Base { amendment_key, snp, tdx, sgx };
    let additions: Vec<_> = enrol.map(Addition::Enrol).into_iter().collect();
    if additions.is_empty() {
        VERSION_1.encode(&base)
    } else {
        VERSION_2.encode(&(base, additions))
    }
}

/// The caller encodes the result again, which shows up additions that are repeated or out of order.
pub(super) fn decode(bytes: &[u8]) -> Result<Rules, String> {
    let (Base { amendment_key, snp, tdx, sgx }, additions) = match VERSION_1.matches(bytes) {
        true => (VERSION_1.decode(bytes)?, Vec::new()),
        false => VERSION_2.decode(bytes)?,
    };
    let mut rules = Rules { amendment_key, snp, tdx, sgx, ..Rules::default() };
    for addition in additions {
        match addition {
            Addition::Enrol(enrol) => rules.enrol = Some(enrol),
        }
    }
    Ok(rules)
}

const VERSION_1: Format = Format { name: "rexkv-policy", version: 1, max_bytes: MAX_POLICY_BYTES };
const VERSION_2: Format = Format { version: 2, ..VERSION_1 };

/// All of version 1, and the start of version 2.
#[derive(Serialize, Deserialize)]
struct Base {
    amendment_key: Option<Hex<32>>,
    snp: Option<SnpRules>,
    tdx: Option<IntelRules<TdxImage>>,
    sgx: Option<IntelRules<Hex<32>>>,
}

/// A new setting becomes a variant at the end, which leaves every existing encoding as it is.
#[derive(Serialize, Deserialize)]
enum Addition {
    Enrol(EnrolRules),
}

//! Evidence that parses survives an envelope, and none verifies with claims that were not signed.

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use rexkv_attest::{Claims, Evidence, Policy};

use super::frozen::{self, AZURE, DSTACK, ENVELOPE_1, NITRO, POLICY_2};

static POLICY: LazyLock<Policy> =
    LazyLock::new(|| Policy::from_bytes(&frozen::bytes(POLICY_2)).unwrap());
/// The one seed that the policy's test root vouches for.
static SIGNED: LazyLock<Claims> =
    LazyLock::new(|| verify(&Evidence::parse(&frozen::bytes(AZURE)).unwrap()).unwrap());

pub fn run(input: &[u8]) -> bool {
    let evidence = match Evidence::parse(input) {
        Ok(evidence) => evidence,
        // That is all that can be said of a sound HCL report on its own.
        Err(rejection) => return rejection.to_string().contains("only part of Azure's evidence"),
    };
    // Choosing a policy comes before any signature is checked.
    let is_listed = evidence.is_listed_in(&POLICY).is_ok();
    if let Some(claims) = verify(&evidence) {
        assert!(is_listed);
        let (mut found, signed) = (claims.fields(), SIGNED.fields());
        // Without the report data, the vTPM's nonce of 32 bytes stands in. No link asks for that.
        if claims.report_data().ends_with(&[0; 32]) {
            found[2] = signed[2].clone();
        }
        assert_eq!(found, signed);
    }
    let claims = evidence.unverified_claims();
    let envelope = evidence.into_envelope();
    if envelope.len() <= rexkv_attest::MAX_EVIDENCE_BYTES {
        assert_eq!(Evidence::from_envelope(&envelope).unwrap().unverified_claims(), claims);
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = [ENVELOPE_1, AZURE, DSTACK, NITRO].map(frozen::bytes).to_vec();
    let (quote, document) = (first_part(&seeds[2]), first_part(&seeds[3]));

    let event = |(name, bytes): (&str, usize)| {
        let payload = "09".repeat(bytes);
        serde_json::json!({
            "imr": 3, "event_type": 0x0800_0001, "event": name, "event_payload": payload,
            "version": 1 + bytes / 32,
        })
    };
    let names = ["app-id", "compose-hash", "instance-id", "key-provider", "system-ready"];
    let log: serde_json::Value = names.into_iter().zip([20, 32, 20, 2, 0]).map(event).collect();
    let reply = serde_json::json!({ "quote": hex::encode(&quote), "event_log": log.to_string() });

    let request = [22u32, 1, 2, 1, 2].map(u32::to_le_bytes).concat();
    let hcl = [&b"HCLA"[..], &[0; 1212], &request, b"{}"].concat();
    seeds.extend([quote, document, reply.to_string().into(), hcl]);
    seeds
}

fn verify(evidence: &Evidence) -> Option<Claims> {
    evidence.verify(&POLICY, UNIX_EPOCH + Duration::from_secs(1_800_000_000)).ok()
}

/// In an envelope of version 2, it follows the version, the platform and a length of two bytes.
fn first_part(envelope: &[u8]) -> Vec<u8> {
    let [_, _, low, high, rest @ ..] = &envelope["rexkv-evidence".len()..] else { unreachable!() };
    rest[..usize::from(low & 0x7f) | usize::from(*high) << 7].to_vec()
}

//! Correctly signed reports that no recorded sample provides.

use tempfile::TempDir;

use super::*;
use crate::TestPlatform;
use crate::provider::Software;

const MEASUREMENT: [u8; 48] = [7; 48];
const NOW_SECS: u64 = 1_800_000_000;

struct Chip {
    firmware: Software,
    chain: Collateral,
    policy: String,
}

impl Chip {
    fn new(product: Product) -> Self {
        let directory = TempDir::new().unwrap();
        let platform = TestPlatform::create_for(directory.path(), product).unwrap();
        let config = platform.provider_config(&MEASUREMENT);
        let chain = Collateral::read(&config.collateral).unwrap();
        let firmware = Software::open(&config.key.unwrap(), MEASUREMENT, &chain).unwrap();
        Self { firmware, chain, policy: platform.policy_toml(&MEASUREMENT) }
    }

    /// The verdict on a report that had `value` written at `offset` before it was signed.
    fn verdict(&self, offset: usize, value: &[u8]) -> Result<(), Rule> {
        let report = self.firmware.report(&[0; 64], |report| report.set(offset, value)).unwrap();
        let policy = Policy::from_toml(&self.policy).unwrap();
        verify(&report, &self.chain, &policy, NOW_SECS).map(drop).map_err(|e| e.rule())
    }
}

#[test]
fn a_good_signature_does_not_excuse_a_bad_report() {
    let chip = Chip::new(Product::Milan);
    assert_eq!(chip.verdict(0, &[]), Ok(()));
    for (what, offset, value, rule) in [
        ("debug bit", 0x0a, 0b1010, Rule::Debug),
        ("migration agent bit", 0x0a, 0b0110, Rule::Migration),
        ("VMPL", 0x30, 1, Rule::Vmpl),
        ("another algorithm", 0x34, 2, Rule::Signature),
        ("a VLEK claimed for a VCEK", 0x48, 1 << 2, Rule::Collateral),
        ("no key claimed", 0x48, 7 << 2, Rule::Collateral),
        ("a TCB above the certificate's", 0x187, 200, Rule::Collateral),
        ("another chip", 0x1a0 + 63, 0, Rule::Collateral),
        ("old current TCB", 0x38, 1, Rule::Tcb),
        ("old committed TCB", 0x1e0, 1, Rule::Tcb),
        ("old launch TCB", 0x1f0, 1, Rule::Tcb),
    ] {
        assert_eq!(chip.verdict(offset, &[value]), Err(rule), "{what}");
    }
}

#[test]
fn a_masked_chip_id_is_accepted() {
    assert_eq!(Chip::new(Product::Genoa).verdict(0x1a0, &[0; 64]), Ok(()));
}

#[test]
fn one_new_component_does_not_make_up_for_an_old_one() {
    let launch_tcb = [1, 255, 0, 0, 0, 0, 255, 255];
    assert_eq!(Chip::new(Product::Milan).verdict(0x1f0, &launch_tcb), Err(Rule::Tcb));
}

#[test]
fn turin_has_its_own_tcb_layout_and_a_short_hardware_id() {
    let mut chip = Chip::new(Product::Turin);
    assert_eq!(chip.verdict(0x180, &[1, 2, 3, 4, 0, 0, 0, 5]), Ok(()));
    assert_eq!(chip.verdict(0x180, &[2, 3, 0, 0, 0, 0, 4, 5]), Err(Rule::Collateral));
    assert_eq!(chip.verdict(0x1a0 + 8, &[0; 56]), Ok(()));
    assert_eq!(chip.verdict(0x1a0 + 7, &[0]), Err(Rule::Collateral));
    chip.policy = chip.policy.replace("fmc = 1", "fmc = 2");
    assert_eq!(chip.verdict(0, &[]), Err(Rule::Tcb));
}

#[test]
fn the_right_root_does_not_vouch_for_a_foreign_chain() {
    let honest = Chip::new(Product::Milan);
    // First the intermediate and then the leaf is the one that its issuer did not sign.
    for genuine_from in [2, 1] {
        let mut forged = Chip::new(Product::Milan);
        forged.policy.clone_from(&honest.policy);
        forged.chain.certificates[genuine_from..]
            .clone_from_slice(&honest.chain.certificates[genuine_from..]);
        assert_eq!(forged.verdict(0, &[]), Err(Rule::Collateral));
    }
}

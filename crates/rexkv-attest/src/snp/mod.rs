//! AMD SEV-SNP.

mod chain;
mod report;
#[cfg(test)]
mod tests;

pub(super) use chain::{EndorsementKey, extension, narrow};
pub(super) use report::Report;

use super::claims::{Claims, Platform};
use super::collateral::Collateral;
use super::error::{Rejection, Rule};
use super::policy::{Policy, require_listed, table};
use crate::tcb::Product;
use chain::Anchor;

pub(super) fn verify(
    report: &Report,
    collateral: &Collateral,
    policy: &Policy,
    now_secs: u64,
) -> Result<Claims, Rejection> {
    let rules = table(&policy.0.snp, "snp")?;
    let certificates = narrow(&collateral.certificates, report, now_secs);
    let (key, anchor) = chain::verify(&certificates, rules.test_root, now_secs)?;
    report.check_signature(&key.public_key)?;
    key.check_matches(report)?;

    let product = key.product;
    let mut claims = report.claims(product == Product::Turin);
    claims.details.push(("product", product.to_string()));
    if anchor == Anchor::Test {
        claims.platform = Platform::Software;
    }
    claims.refuse_debug_and_migration()?;
    // Less privileged code in the guest can get reports too, with the same measurement.
    if report.vmpl() != u32::from(rules.vmpl) {
        let detail = format!("the report is from VMPL {}, not {}", report.vmpl(), rules.vmpl);
        return Err(Rule::Vmpl.fails(detail));
    }
    let floor = rules.floor(product).ok_or_else(|| {
        Rule::Platform
            .fails(format!("snp.min_tcb has no floor for {product}, so it is not allowed"))
    })?;
    // Old firmware may have broken in at launch, and the host can go back to the committed one.
    for (name, tcb) in report.tcbs(product == Product::Turin) {
        if !tcb.meets(floor) {
            return Err(Rule::Tcb.fails(format!("{name} {tcb} is below the floor {floor}")));
        }
    }
    check_listed(report, policy)?;
    Ok(claims)
}

pub(super) fn check_listed(report: &Report, policy: &Policy) -> Result<(), Rejection> {
    let rules = table(&policy.0.snp, "snp")?;
    require_listed("measurement", report.measurement(), "snp.measurements", &rules.measurements)?;
    let Some(allowed) = &rules.host_data else { return Ok(()) };
    require_listed("host_data", report.host_data(), "snp.host_data", allowed)
}

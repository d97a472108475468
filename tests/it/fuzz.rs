//! Keeps the fuzz targets in step with the code, on a stable compiler and without libFuzzer.

#[path = "../../fuzz/src/targets/mod.rs"]
mod targets;

/// A target whose seeds were refused would fuzz nothing but the first check.
fn exercise(run: fn(&[u8]) -> bool, seeds: Vec<Vec<u8>>) {
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for (index, seed) in seeds.iter().enumerate() {
        assert!(run(seed), "seed {index} is refused");
        for _ in 0..100 {
            let mut input = seed.clone();
            input[random.usize(..seed.len())] = random.u8(..);
            refused += usize::from(!run(&input));
        }
    }
    assert!(refused > 0);
}

#[test]
fn the_wire_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::wire::run, targets::wire::seeds());
}

#[test]
fn the_log_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::log::run, targets::log::seeds());
}

#[test]
fn the_backup_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::backup::run, targets::backup::seeds());
}

#[test]
fn the_resp_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::resp::run, targets::resp::seeds());
}

#[test]
fn the_value_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::value::run, targets::value::seeds());
}

#[test]
fn the_nbd_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::nbd::run, targets::nbd::seeds());
}

#[test]
fn the_volume_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::volume::run, targets::volume::seeds());
}

#[test]
fn the_evidence_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::evidence::run, targets::evidence::seeds());
}

#[test]
fn the_policy_target_takes_its_seeds_and_survives_changes_to_them() {
    exercise(targets::policy::run, targets::policy::seeds());
}

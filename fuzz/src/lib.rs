//! Gives each module of [`targets`] to libFuzzer.

pub mod targets;

use std::fs;
use std::path::Path;

#[macro_export]
macro_rules! target {
    ($name:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::plant(stringify!($name), $crate::targets::$name::seeds()),
            |input: &[u8]| { $crate::targets::$name::run(input); }
        );
    };
}

/// Seeds are made from the present types at each start, so that none goes stale in the repository.
pub fn plant(target: &str, seeds: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (index, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
}

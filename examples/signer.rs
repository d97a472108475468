//! A validator's signer that signs at most once at each height, however many clones of it run.
//!
//! ```text
//! signer CONFIG SEED_FILE HEIGHT BLOCK
//! ```
//!
//! SEED_FILE holds the 32 bytes of an Ed25519 key. The signature is printed in hex.

use std::error::Error;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use rexkv_client::blocking::Client;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [config, seed_file, height, block] = &arguments[..] else {
        return Err("usage: signer CONFIG SEED_FILE HEIGHT BLOCK".into());
    };
    let key = Ed25519KeyPair::from_seed_unchecked(&std::fs::read(seed_file)?)?;
    let height: i64 = height.parse()?;

    // Of all who ask for one height, at most one gets `true`. An error may have used the height up,
    // so it must not lead to a signature either: a missed block is better than two.
    let counter = format!("signer/{}/height", hex::encode(key.public_key()));
    if !Client::connect(config)?.advance(counter, height)? {
        return Err(format!("height {height} or a later one is already taken").into());
    }
    println!("{}", hex::encode(key.sign(&[&height.to_be_bytes(), block.as_bytes()].concat())));
    Ok(())
}

//! A secret behind a PIN, with three attempts that the host cannot reset by restoring the disk.
//!
//! ```text
//! pin_lock CONFIG FILE set PIN SECRET
//! pin_lock CONFIG FILE open PIN
//! ```
//!
//! FILE is guarded, not encrypted. In a TEE it would lie on the encrypted disk.

use std::error::Error;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use rexkv_client::blocking::{Client, GuardedFile};
use serde::{Deserialize, Serialize};

const ATTEMPTS: u8 = 3;

#[derive(Serialize, Deserialize)]
struct Lock {
    pin: String,
    secret: String,
    attempts_left: u8,
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let guarded =
        |config, path| Client::connect(config).map(|c| GuardedFile::new(&c, "pin-lock", path));
    match arguments[..] {
        [config, path, "set", pin, secret] => {
            let lock = Lock { pin: pin.into(), secret: secret.into(), attempts_left: ATTEMPTS };
            // A save without a load succeeds only if there has never been one.
            guarded(config, path)?.save(serde_json::to_vec(&lock)?)?;
        }
        [config, path, "open", pin] => println!("{}", open(&mut guarded(config, path)?, pin)?),
        _ => return Err("usage: pin_lock CONFIG FILE (set PIN SECRET | open PIN)".into()),
    }
    Ok(())
}

fn open(file: &mut GuardedFile, pin: &str) -> Result<String, Box<dyn Error>> {
    let mut lock: Lock = serde_json::from_slice(&file.load()?.ok_or("no PIN is set")?)?;
    lock.attempts_left = lock.attempts_left.checked_sub(1).ok_or("locked for good")?;
    // Pay first. If the comparison came first, the host could watch for its result and cut the
    // power before a wrong guess was counted. Of several clones, only one gets past this line.
    file.save(serde_json::to_vec(&lock)?)?;

    if verify_slices_are_equal(pin.as_bytes(), lock.pin.as_bytes()).is_err() {
        return Err(format!("wrong PIN: {} attempts left", lock.attempts_left).into());
    }
    lock.attempts_left = ATTEMPTS;
    file.save(serde_json::to_vec(&lock)?)?;
    Ok(lock.secret)
}

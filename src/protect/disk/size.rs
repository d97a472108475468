//! The size of a volume, as people write it.

use indicatif::BinaryBytes;
use rexkv_volume::{BLOCK_BYTES, MAX_LENGTH};

/// Rounds up to whole blocks, since the kernel ignores part of one at the end of a disk.
pub fn parse(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = unit.trim().to_ascii_uppercase();
    let power = unit.chars().next().and_then(|letter| "KMGTP".find(letter));
    let scale = match (power, unit.get(1..)) {
        _ if matches!(&*unit, "" | "B") => Some(1),
        (Some(power), Some("" | "IB")) => Some(1024_u64.pow(power as u32 + 1)),
        (Some(power), Some("B")) => Some(1000_u64.pow(power as u32 + 1)),
        _ => None,
    };
    let (Some(scale), Ok(number)) = (scale, number.parse::<u64>()) else {
        return Err("it must be a whole number with a unit, such as 10GiB".into());
    };
    let bytes = number.checked_mul(scale).filter(|bytes| (1..=MAX_LENGTH).contains(bytes));
    let rounded = bytes.map(|bytes| bytes.next_multiple_of(BLOCK_BYTES as u64));
    rounded.ok_or_else(|| format!("it must be above zero and at most {}", BinaryBytes(MAX_LENGTH)))
}

#[test]
fn sizes_take_binary_and_decimal_units_and_nothing_else() {
    for (text, bytes) in [("1", 4096), ("10GiB", 10 << 30), ("16 t", 16 << 40), ("1MB", 1_003_520)]
    {
        assert_eq!(parse(text), Ok(bytes));
    }
    for text in ["", "0", "-1", "1.5G", "GiB", "2PiB", "1EiB", "1é", "99999999999999T"] {
        assert!(parse(text).is_err(), "{text}");
    }
}

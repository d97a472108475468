//! The Redis serialization protocol: requests in, and RESP2 or RESP3 replies out.

mod inline;
mod parser;
mod reply;
#[cfg(test)]
mod tests;

pub(crate) use self::parser::ARGUMENT_BYTES;
pub use self::parser::{Limits, Parser, ProtocolError};
pub use self::reply::{Output, Protocol, Reply};

/// Reads canonical decimal text, as Redis does: no sign but `-`, no padding, no spaces.
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

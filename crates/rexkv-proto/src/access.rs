//! Which keys a client may read and change.

use crate::message::Intent;

/// What a client's certificate lets it do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Access {
    pub prefix: Vec<u8>,
    pub may_write: bool,
}

impl Access {
    pub const FULL: Self = Self { prefix: Vec::new(), may_write: true };

    pub fn allows(&self, subject: &[u8], intent: Intent) -> bool {
        subject.starts_with(&self.prefix) && (self.may_write || intent == Intent::Read)
    }
}

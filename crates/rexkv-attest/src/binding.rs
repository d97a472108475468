//! What a piece of evidence is about: one end of one connection.

use aws_lc_rs::digest::SHA512;

use crate::format::hash;

/// The facts that a replica has the hardware sign, so that its evidence is of no use elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The end that presents the evidence.
    pub role: Role,
    /// The id of the replica that presents it.
    pub replica: u8,
    /// That replica's boot nonce.
    pub boot_nonce: [u8; 16],
    /// The TLS exporter value of the connection.
    pub exporter: [u8; 32],
}

/// Both ends share the exporter, so without a role one could echo the other's evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The replica that accepted the connection.
    Accepting = 1,
    /// The replica that dialled.
    Dialling = 2,
}

impl Binding {
    /// The 64 bytes that the evidence must carry.
    pub fn report_data(&self) -> [u8; 64] {
        // Every field has a fixed length, so the concatenation is unambiguous.
        let ids = [self.role as u8, self.replica];
        hash(&SHA512, &[LABEL, &ids, &self.boot_nonce, &self.exporter].concat())
    }
}

const LABEL: &[u8] = b"rexkv attested link v1\0";

//! Internal to rexkv: wire format, TLS, identities and attestation.

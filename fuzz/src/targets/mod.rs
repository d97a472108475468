//! Each target has `seeds`, and a `run` that panics on a finding and otherwise returns whether the
//! decoder accepted the input. The workspace's tests include this module, so it uses no libFuzzer.

pub mod backup;
mod envelope;
pub mod evidence;
mod frozen;
pub mod log;
pub mod nbd;
pub mod policy;
pub mod resp;
pub mod value;
pub mod volume;
pub mod wire;

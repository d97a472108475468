//! The processes of a rexkv cluster, and what an admin does to them. **Internal to rexkv: no API
//! here is stable.**

pub mod admin;
pub mod archive;
pub mod gateway;
pub mod http;
pub mod log;
pub mod replica;
pub mod seal;
pub mod testing;

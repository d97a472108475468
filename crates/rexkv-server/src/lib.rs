//! Internal to rexkv: the replica process, sealed log, HTTP endpoints and Redis gateway.

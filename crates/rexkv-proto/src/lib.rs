//! Internal to rexkv: the protocol as pure state machines.

//! Internal to rexkv: simulator, history checker and the paper's executions.

pub mod history;

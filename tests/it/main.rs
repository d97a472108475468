//! Tests on real processes. They share one binary, which is linked once.

mod attested;
mod backup;
mod bad_input;
mod catching_up;
mod commands;
mod counters;
mod demo;
mod dev;
mod disk;
mod faults;
mod field_reports;
mod fuzz;
mod gateway;
mod guard;
mod harness;
mod hybrid;
mod identities;
mod modes;
mod monitoring;
mod quota;
mod restarts;
mod samples;
mod services;
mod shortages;
mod supervision;
mod upgrade;

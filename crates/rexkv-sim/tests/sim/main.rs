//! The protocol under seeded, scripted and exhaustive schedules.

mod delays;
mod flaws;
mod pacing;
mod quota;
mod random;
mod scenarios;
mod search;

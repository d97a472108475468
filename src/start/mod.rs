//! Trying rexkv out, and sizing a cluster.

mod demo;
mod dev;
mod plan;

use crate::failure::Failure;
use crate::options::block_on;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Start a real cluster, abuse it, verify it, and exit
    Demo(demo::Args),
    /// Run a local cluster until Ctrl-C
    Dev(dev::Args),
    /// Work out how many replicas it takes to survive given faults
    Plan(plan::Args),
}

pub fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Dev(args) => block_on(dev::run(args)),
        Command::Plan(args) => plan::run(&args),
    }
}

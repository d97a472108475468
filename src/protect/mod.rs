//! Protecting programs that know nothing of rexkv.

mod disk;
mod gateway;
mod guard;

use crate::failure::Failure;
use crate::options::{Options, block_on};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Keep an encrypted disk that cannot be rolled back
    Disk(disk::Args),
    /// Detect the rollback of a file or a directory tree
    Guard(guard::Args),
    /// Serve the Redis protocol, for clients in any language
    Gateway(gateway::Args),
}

pub fn run(options: &Options, command: Command) -> Result<(), Failure> {
    match command {
        Command::Disk(args) => disk::run(options, args),
        Command::Guard(args) => block_on(guard::run(options, args)),
        Command::Gateway(args) => gateway::run(options, args),
    }
}

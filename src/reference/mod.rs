//! Help for shells and for `man`.

mod completions;
mod man;

use crate::failure::Failure;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Print shell completions
    Completions(completions::Args),
    /// Write the man pages
    Man(man::Args),
}

pub fn run(cli: clap::Command, command: Command) -> Result<(), Failure> {
    match command {
        Command::Completions(args) => completions::run(cli, &args),
        Command::Man(args) => man::run(cli, &args),
    }
}

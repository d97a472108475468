//! `rexkv completions SHELL` and `rexkv man DIR`

use std::path::PathBuf;

use clap::CommandFactory;
use rexkv_net::files::in_file;

use crate::Cli;
use crate::failure::Failure;
use crate::output::emit;

#[derive(Debug, clap::Args)]
pub struct CompletionsArgs {
    shell: clap_complete::Shell,
}

#[derive(Debug, clap::Args)]
pub struct ManArgs {
    /// The directory for rexkv.1 and one page for each subcommand
    dir: PathBuf,
}

pub fn completions(args: &CompletionsArgs) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "rexkv", &mut script);
    emit(&script);
    Ok(())
}

pub fn man(args: &ManArgs) -> Result<(), Failure> {
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &args.dir))
        .map_err(|error| Failure::usage(in_file("write to", &args.dir, &error)))
}

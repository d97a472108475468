//! `rexkv man DIR`

use std::path::PathBuf;

use rexkv_files::in_file;

use crate::failure::Failure;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The directory for rexkv.1 and one page for each subcommand
    dir: PathBuf,
}

pub fn run(cli: clap::Command, args: &Args) -> Result<(), Failure> {
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| clap_mangen::generate_to(cli, &args.dir))
        .map_err(|error| Failure::usage(in_file("write to", &args.dir, &error)))
}
